//! `wixgate init`.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};

use super::args::{Flow, Init};
use super::check::print_wix_urls;
use super::{Failure, Outcome};
use crate::config::Config;
use crate::types::secret::random;

const MANUAL_FINISH: &str = "\
# Once an app has sent APP_FINISHED_CONFIGURATION, Wix shows \"Setup incomplete\" on each later install
# until it is sent again, and that cannot be turned off. Set \"auto\" if your app sends it already.
finish = \"manual\"
";

pub(super) fn init(file: &Path, options: &Init) -> Outcome {
    let text = format!(
        include_str!("init.toml"),
        app_id = quoted(&options.app_id),
        public_url = quoted(&options.public_url),
        backend = quoted(&options.backend),
        flow = options.flow.name(),
        finish = if options.flow == Flow::Oauth { MANUAL_FINISH } else { "" },
        store_key = STANDARD.encode(random::<32>()),
        internal_key = URL_SAFE_NO_PAD.encode(random::<32>()),
    );
    let config = Config::draft(file, &text)
        .map_err(|error| Failure::Usage(format!("nothing was written, because {error}")))?;
    let write = || {
        let mut out = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
        out.write_all(text.as_bytes())?;
        out.sync_all()
    };
    let name = file.display();
    write().map_err(|error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Failure::Failed(format!("{name} exists, and may hold a store's key; name another with --config"))
        }
        _ => Failure::Failed(format!("cannot write {name}: {error}")),
    })?;

    say!("Wrote {name}. It holds the store's key: back it up, and keep it out of version control.\n")?;
    print_wix_urls(&config)?;
    if config.server.public_url.loopback {
        say!(
            "Wix needs https on a public name: set server.public_url, and `wixgate check` prints these again."
        )?;
    }
    let flag = if file == Path::new("config.toml") { String::new() } else { format!(" --config {name}") };
    say!("\nThen, with the values from Wix's OAuth page:")?;
    if options.app_id.contains("${WIX_APP_ID}") {
        say!("  export WIX_APP_ID=...")?;
    }
    say!("  export WIX_APP_SECRET=...\n  wixgate check{flag}\n  wixgate run{flag}")
}

/// A JSON string is a TOML string too.
pub(super) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
