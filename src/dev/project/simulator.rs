//! Connecting the simulator to the gateway. The demo uses this too.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use crate::config::{Access, Config, Flow, Then};
use crate::dev::sim::{self, AppUrls, RoutePaths, Sim};
use crate::telemetry::observer::{self, QueueStep, Queued};

/// The gateway's URL says `localhost`, which may mean `::1`. So a port counts as busy if it is taken there.
pub(crate) fn bind_gateway(port: u16) -> io::Result<TcpListener> {
    match TcpListener::bind((Ipv6Addr::LOCALHOST, port)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(error),
        _ => TcpListener::bind((Ipv4Addr::LOCALHOST, port)),
    }
}

/// Enters the config's URLs in the simulator, as a developer would in Wix's app dashboard.
pub(crate) fn register(sim: &Sim, config: &Config, dashboard_path: Option<&str>) {
    let paths_where = |wanted: fn(Access) -> bool| -> Vec<String> {
        let routes = config.routes.iter().filter(|route| wanted(route.access));
        routes.map(|route| route.written_path.clone()).collect()
    };
    let routes = RoutePaths {
        pages: paths_where(|access| !access.is_for_wix()),
        webhooks: paths_where(|access| access == Access::Webhook),
        events: (config.routes.iter())
            .flat_map(|route| route.events.iter().map(|event| (event.clone(), route.written_path.clone())))
            .collect(),
        plugins: paths_where(|access| access == Access::Plugin),
        sign_up: match &config.install.then {
            Then::Page(page) => Some(page.clone()),
            Then::CloseWindow | Then::Dashboard => None,
        },
    };
    let named_dashboard = routes
        .pages
        .iter()
        .find(|path| path.trim_end_matches('/').to_ascii_lowercase().ends_with("/dashboard"));
    sim.register(AppUrls {
        app_url: config.public(&config.install.path),
        redirect_url: config.public(&config.install.callback_path),
        dashboard_url: config.public(dashboard_path.or(named_dashboard.map(String::as_str)).unwrap_or("/")),
        webhook_url: None,
        flow: if config.install.flow == Flow::Legacy { sim::Flow::Legacy } else { sim::Flow::OAuth },
    });
    sim.set_routes(routes);
}

/// From now on, the simulator's page lists each request that the gateway answers, and each queued webhook.
pub(crate) fn list_requests(sim: &Sim) {
    let for_queue = sim.clone();
    observer::set_for_queue(move |webhook| list_queued(&for_queue, webhook));
    let sim = sim.clone();
    observer::set(move |request| {
        sim.list_request(sim::Entry {
            method: request.method.to_string(),
            url: request.url.to_owned(),
            status: Some(request.status),
            instance_id: request.instance.map(|id| id.to_string()),
            role: request.role.map(|role| role.name()),
            error: request.refusal.map(|code| code.name()),
            reason: request.explanation.to_owned(),
        });
    });
}

fn list_queued(sim: &Sim, webhook: Queued<'_>) {
    let Queued { request_id, path, instance, event_type, step } = webhook;
    let instance_id = instance.map(|id| id.to_string());
    if let (Some(id), QueueStep::Stored | QueueStep::Duplicate) = (&instance_id, &step) {
        sim.note_arrival(id.clone(), event_type, request_id);
    }
    let entry = sim::Entry { method: "POST".into(), url: path.into(), instance_id, ..sim::Entry::default() };
    let mut queued = sim::QueueEntry { entry, request_id: request_id.into(), ..sim::QueueEntry::default() };
    queued.entry.reason = match step {
        QueueStep::Stored => return,
        QueueStep::Duplicate => {
            queued.duplicate = true;
            format!(
                "{event_type} was dropped as a duplicate. To have it delivered again, change its id or its data."
            )
        }
        QueueStep::Attempt { number, is_last, answer } => {
            if let Ok((status, body)) = answer {
                queued.entry.status = Some(status);
                queued.body = String::from_utf8_lossy(body).into_owned();
            }
            let next = if is_last { "The gateway has given up." } else { "The gateway will try again." };
            let outcome = match answer {
                Ok((200..300, _)) => "delivered from the queue.".to_owned(),
                Ok((status, _)) => format!("the app answered {status}. {next}"),
                Err(problem) => format!("{}. {next}", problem.trim_end_matches('.')),
            };
            format!("{event_type}, attempt {number}: {outcome}")
        }
    };
    sim.list_queued(queued);
}
