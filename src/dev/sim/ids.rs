//! The GUIDs that Wix uses for every id.

pub(super) fn random_id() -> String {
    uuid_from(fastrand::u128(..).to_be_bytes())
}

pub(super) fn uuid_from(bytes: [u8; 16]) -> String {
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}
