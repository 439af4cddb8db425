//! `wixgate check`: validates the config, and prints its routes, its URLs for Wix and its warnings.

use std::path::Path;

use crate::command::online_checks::{names_backend, try_backend, try_wix};
use crate::command::output::{counted, table};
use crate::command::{Failure, Outcome, settings};
use crate::config::{Access, Config, Delivery, Flow, Place, Route};
use crate::server::tls::Certificates;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Also send a request to the backend, and ask Wix for one stored installation's token
    #[arg(long)]
    online: bool,
}

pub(super) async fn check(named: Option<&Path>, Options { online }: Options) -> Outcome {
    let file = settings::file(named);
    let config = settings::load(named)?;
    config
        .server
        .tls
        .as_ref()
        .map(Certificates::load)
        .transpose()
        .map_err(|error| Failure::Usage(error.to_string()))?;
    if let Place::Postgres { url } = &config.store.place {
        crate::store::check_url(url).map_err(Failure::Usage)?;
    }
    print_routes(&config)?;
    say!("")?;
    print_wix_urls(&config)?;
    say!("")?;
    print_origins(&config)?;
    say!("")?;
    if let Some(acme) = &config.server.acme {
        let sharing = match config.store.place {
            Place::Sled { .. } => {
                "Replicas cannot share it, because the store is sled; for replicas, set `store.url`."
            }
            Place::Postgres { .. } => "Replicas share it through PostgreSQL.",
        };
        say!("The certificate for {} comes from {}. {sharing}\n", acme.host, acme.directory)?;
    }
    let warnings = config.warnings();
    warnings.iter().try_for_each(|warning| say!("warning: {warning}"))?;
    let name = if config.source.without_file {
        "The config in the environment".into()
    } else {
        file.to_string_lossy()
    };
    say!("{name} is valid, with {}.", counted(warnings.len(), "warning"))?;
    if !online {
        return Ok(());
    }
    let mut failed = 0;
    for (name, result) in [("backend", try_backend(&config).await), ("Wix", try_wix(config).await)] {
        match result {
            Ok(seen) => say!("{name}: {seen}")?,
            Err(Failure::Failed(problem)) => {
                failed += 1;
                say!("{name}: FAILED: {problem}")?;
            }
            Err(other) => return Err(other),
        }
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Failure::Failed(format!("{} failed", counted(failed, "online check"))))
    }
}

pub(super) fn print_wix_urls(config: &Config) -> Outcome {
    let install = config.public(&config.install.path);
    let callback = config.public(&config.install.callback_path);
    let mut rows = match config.install.flow {
        Flow::Legacy => vec![("App URL (OAuth page)", install), ("Redirect URL (OAuth page)", callback)],
        Flow::Oauth => vec![("Install link (for your own site; Wix needs none)", install)],
    };
    let webhooks = || config.routes.iter().filter(|route| route.access == Access::Webhook);
    let by_event: Vec<_> = webhooks()
        .flat_map(|route| {
            route.events.iter().map(move |event| (format!("Webhook callback URL for {event}"), route))
        })
        .collect();
    let for_the_rest =
        if by_event.is_empty() { "Webhook callback URL" } else { "Webhook callback URL for other events" };
    let rest = webhooks().filter(|route| route.events.is_empty()).map(|route| (for_the_rest, route));
    let plugins = config.routes.iter().filter(|route| route.access == Access::Plugin);
    let named = by_event.iter().map(|(label, route)| (label.as_str(), *route));
    for (label, route) in named.chain(rest).chain(plugins.map(|route| ("Service plugin base URL", route))) {
        rows.push((label, config.public(&route.written_path)));
    }
    say!("URLs for Wix's app dashboard:")?;
    table(&rows.into_iter().map(|(label, url)| vec![format!("  {label}"), url]).collect::<Vec<_>>(), 0)
}

/// Prints where each setting came from. It prints no value, because any of them may be a secret.
fn print_origins(config: &Config) -> Outcome {
    let mut rows = vec![vec!["SETTING".to_owned(), "FROM".to_owned()]];
    rows.extend(config.notes.origins.iter().map(|(key, origin)| vec![key.clone(), origin.clone()]));
    table(&rows, 0)?;
    say!("Every other setting has its default.")?;
    if !names_backend(config) {
        say!("`backend.url` is not set, so the app must be the gateway's child: wixgate run -- COMMAND")?;
    }
    Ok(())
}

fn print_routes(config: &Config) -> Outcome {
    let mut routes: Vec<(&str, &Route)> =
        config.routes.iter().map(|route| (route.written_path.as_str(), route)).collect();
    routes.sort_by_key(|(path, _)| *path);
    let fallback = Route::fallback(config.access.default);
    routes.extend(
        config.routes.iter().all(|route| !route.path.is_empty()).then_some(("(any other)", &fallback)),
    );

    let mut rows = vec![["PATH", "ACCESS", "TOKEN", "OPTIONS"].map(String::from).to_vec()];
    for (path, route) in routes {
        let token = match route.access {
            _ if !route.token => "never",
            Access::Public => "never",
            Access::Optional => "for admin and above",
            Access::AtLeast(_) => "always",
            Access::Webhook | Access::Plugin => "if there is one",
        };
        let options = [
            (route.decode, "decode"),
            (route.delivery == Delivery::Queue, "queued"),
            (route.delivery == Delivery::None, "not forwarded"),
            (route.allow_wix_frames, "allow_wix_frames"),
        ];
        let timeout = route.timeout.map(|timeout| format!("timeout {timeout:?}"));
        let options = options.into_iter().filter_map(|(set, name)| set.then_some(name));
        let options: Vec<_> = options.chain(timeout.as_deref()).collect();
        rows.push(vec![path.into(), route.access.to_string(), token.into(), options.join(", ")]);
    }
    table(&rows, 0)
}
