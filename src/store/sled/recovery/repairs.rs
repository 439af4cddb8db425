//! Saying what was repaired.

use crate::store::engine::Damage;

/// The damage that has been repaired while the store was being opened.
#[derive(Default)]
pub(crate) struct Repairs(pub Vec<Damage>);

impl Repairs {
    /// Logs a repair as an error, because a disk that damaged one file may damage more.
    pub(crate) fn record(&mut self, damage: Damage, remedy: &str) {
        tracing::error!("repaired the store: {}: {}; {remedy}", damage.file, damage.problem);
        self.0.push(damage);
    }
}
