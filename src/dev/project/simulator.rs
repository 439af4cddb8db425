//! Connecting the simulator to the gateway. The demo uses this too.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use crate::config::{Access, Config, Flow, Then};
use crate::dev::sim::{self, AppUrls, RoutePaths, Sim};
use crate::telemetry::observer;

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
        events: [].into(),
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

/// From now on, the simulator's page lists each request that the gateway answers.
pub(crate) fn list_requests(sim: &Sim) {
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
