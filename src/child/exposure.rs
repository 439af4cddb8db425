//! Finding out whether the app can be reached without passing through the gateway.

/// The state of a listening socket, in the kernel's tables.
const LISTEN: &str = "0A";

/// Whether some socket listens on `port` at every interface. Only Linux can tell, so elsewhere this is false.
pub(super) fn listens_on_every_interface(port: u16) -> bool {
    let tables =
        ["/proc/net/tcp", "/proc/net/tcp6"].map(|file| std::fs::read_to_string(file).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines()).any(|row| is_open_listener(row, port))
}

/// A row holds a number, the local `address:port` in hex, the remote one, and the state.
fn is_open_listener(row: &str, port: u16) -> bool {
    let [_, local, _, LISTEN, ..] = row.split_whitespace().collect::<Vec<_>>()[..] else { return false };
    local.split_once(':').is_some_and(|(address, found)| {
        address.bytes().all(|digit| digit == b'0') && u16::from_str_radix(found, 16) == Ok(port)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listener_on_the_port_at_every_interface_counts() {
        for (row, open) in [
            ("0: 00000000:0BB8 00000000:0000 0A 00000000:00000000", true),
            ("0: 00000000000000000000000000000000:0BB8 00000000000000000000000000000000:0000 0A 0:0", true),
            ("0: 0100007F:0BB8 00000000:0000 0A 00000000:00000000", false),
            ("0: 00000000:0BB9 00000000:0000 0A 00000000:00000000", false),
            ("0: 00000000:0BB8 0100007F:0050 01 00000000:00000000", false),
            ("sl local_address rem_address st", false),
        ] {
            assert_eq!(is_open_listener(row, 3000), open, "{row}");
        }
    }
}
