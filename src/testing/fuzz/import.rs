//! The reader behind `wixgate import`.

use crate::cli::import::read::{Columns, read};
use crate::types::secret::RefreshToken;

/// Every row that is taken can be stored, and no id is taken twice.
pub(super) fn run(bytes: &[u8]) {
    let numbered = Columns { id: Some("1".into()), token: Some("2".into()) };
    for parsed in [Columns::default(), numbered].iter().filter_map(|columns| read(bytes, columns).ok()) {
        let mut ids = std::collections::HashSet::new();
        for row in parsed.rows {
            assert!(ids.insert(row.id) && row.line > 0);
            assert!(row.refresh_token.is_none_or(|token| RefreshToken::try_from(token).is_ok()));
        }
    }
}
