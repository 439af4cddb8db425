//! The reader behind `wixgate import`.

use crate::import::plan::Plan;
use crate::import::read::{Columns, ReadError, read};

/// Every row that is accepted can be stored, and no instance id is accepted twice.
pub(super) fn run(bytes: &[u8]) {
    let numbered = Columns { id: Some("1".into()), token: Some("2".into()) };
    for columns in [Columns::default(), numbered] {
        let mut plan = Plan::new("app").unwrap();
        let result = read(bytes, &columns, &mut |line, record| plan.add(line, record));
        assert!(!matches!(result, Err(ReadError::Io(_))), "input in memory cannot fail to be read");
        plan.finish().unwrap();
        let mut ids = std::collections::HashSet::new();
        for entry in plan.entries.clone() {
            assert!(entry.id.is_none_or(|id| ids.insert(id)) && entry.line > 0);
            assert!(plan.load(entry).is_ok());
        }
    }
}
