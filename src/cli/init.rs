//! `wixgate init`: writes a first config, and prints the URLs to give to Wix.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use url::{Host, Url};

use super::check::print_wix_urls;
use crate::command::output::quoted;
use crate::command::{Failure, Outcome};
use crate::config::{Config, Flow};
use crate::types::secret::random;

const DEFAULT_PORT: u16 = 8080;
const INTERNAL_PORT: u16 = 8081;

const WHICH_FLOW: &str = "\
The config has flow = \"legacy\", for an app with an App URL and a Redirect URL on its OAuth page.
A new app cannot use that flow: delete the file, and run `wixgate init` again with --flow oauth.
";

const WHICH_FINISH: &str = "\
The config has finish = \"manual\", so the gateway will not send Wix APP_FINISHED_CONFIGURATION.
If your app has ever sent that event, change it to \"auto\", or new installs will show \"Setup incomplete\".
";

#[derive(clap::Args)]
pub(super) struct Options {
    /// The App ID from the OAuth page of Wix's dashboard
    #[arg(long, value_name = "ID", default_value = "${WIX_APP_ID}")]
    app_id: String,
    /// Where browsers will reach the gateway
    #[arg(long, value_name = "URL", default_value = "http://localhost:8080")]
    public_url: String,
    /// Your app's backend
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:3000")]
    backend: String,
    /// How the app is installed. A new app needs oauth [default: legacy]
    #[arg(long, value_enum)]
    flow: Option<Flow>,
    /// Whether the gateway tells Wix that setup has ended. Choose auto if your app does so today [default: manual]
    #[arg(long, value_parser = ["auto", "manual"], ignore_case = true)]
    finish: Option<String>,
}

pub(super) fn init(file: &Path, options: &Options) -> Outcome {
    let flow = options.flow.unwrap_or(Flow::Legacy);
    let listen = listener(&options.public_url);
    let text = format!(
        include_str!("init.toml"),
        app_id = quoted(&options.app_id),
        public_url = quoted(&options.public_url),
        listen = listen,
        internal_port = if listen.port() == INTERNAL_PORT { INTERNAL_PORT + 1 } else { INTERNAL_PORT },
        backend = quoted(&options.backend),
        flow = flow.name(),
        finish = options.finish.as_deref().unwrap_or("manual").to_ascii_lowercase(),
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
    if options.flow.is_none() {
        say!("{WHICH_FLOW}")?;
    }
    if options.finish.is_none() {
        say!("{WHICH_FINISH}")?;
    }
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

/// If the public URL is plain http on loopback, no proxy is in front, so the gateway must listen on that URL's port.
fn listener(public_url: &str) -> SocketAddr {
    let url = Url::parse(public_url).ok().filter(|url| url.scheme() == "http");
    let local = url.and_then(|url| {
        let address = match url.host()? {
            Host::Domain(name) if name == "localhost" || name.ends_with(".localhost") => {
                Ipv4Addr::UNSPECIFIED.into()
            }
            Host::Ipv4(address) if address.is_loopback() => Ipv4Addr::UNSPECIFIED.into(),
            Host::Ipv6(address) if address.is_loopback() => address.into(),
            _ => return None,
        };
        Some(SocketAddr::new(address, url.port_or_known_default()?))
    });
    local.unwrap_or((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into())
}
