//! `wixgate dev`, driven as a team's own tests would drive it: through the simulator's control API.

mod config;
mod control;
mod guard;
mod intercept;
mod mocks;
mod outside;
mod packages;
mod pages;
mod webhooks;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

const ROUTES: &str = "
[[route]]
path = '/admin'
access = 'admin'
[[route]]
path = '/hooks'
access = 'webhook'
decode = true
[[route]]
path = '/plugins'
access = 'plugin'
decode = true
";

/// A folder with a config, and a recording backend for it to name.
struct Project {
    backend: Backend,
    folder: tempfile::TempDir,
}

/// A running `wixgate dev`. Dropping it stops it.
struct Dev {
    program: Program,
    gateway: String,
    simulator: String,
    http: reqwest::Client,
}

impl Project {
    async fn new(toml: &str) -> Self {
        let project = Self { backend: Backend::start().await, folder: tempfile::tempdir().unwrap() };
        project.save_config(toml);
        project
    }

    fn save_config(&self, toml: &str) {
        self.write("config.toml", format!("[backend]\nurl = '{}'\n{toml}", self.backend.url));
    }

    fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap()
    }

    fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::fs::write(self.path(file), contents).unwrap();
    }

    async fn start(&self) -> Dev {
        Dev::start(&mut dev_command(self.folder.path())).await
    }

    /// Runs one of the binary's commands to its end, in this folder.
    async fn run(&self, arguments: &[&str]) -> Output {
        let mut command = tokio::process::Command::new(Process::BINARY);
        command.args(arguments).current_dir(self.folder.path()).kill_on_drop(true);
        let output = soon(command.output()).await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Output { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

fn dev_command(folder: &Path) -> Command {
    let mut command = Command::new(Process::BINARY);
    command.args(["dev", "--port", "0"]).current_dir(folder);
    command
}

fn client() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    builder.redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

impl Dev {
    async fn start(command: &mut Command) -> Self {
        let mut program = Program::start(command);
        let simulator = program.said("try it, open ").await.trim_end_matches('/').to_owned();
        let gateway = program.said("  Gateway").await.trim().to_owned();
        Self { program, gateway, simulator, http: client() }
    }

    /// The value that it printed for one of the app's variables.
    async fn printed(&mut self, variable: &str) -> String {
        self.program.said(&format!("  {variable} ")).await.trim().to_owned()
    }

    async fn try_control(&self, command: &str, fields: Value) -> Reply {
        soon(self.http.post(format!("{}/_sim/{command}", self.simulator)).json(&fields).fetch()).await
    }

    async fn control(&self, command: &str, fields: Value) -> Value {
        self.try_control(command, fields).await.expect(200).json()
    }

    async fn text(&self, command: &str, fields: Value, name: &str) -> String {
        self.control(command, fields).await[name].as_str().unwrap().to_owned()
    }

    /// Installs the app on a new site, through the gateway.
    async fn install(&self) -> String {
        let site = self.text("new-site", json!({}), "instance_id").await;
        self.control("run-install", json!({"instance_id": site})).await;
        site
    }

    async fn get(&self, url: &str) -> Reply {
        soon(self.http.get(url).fetch()).await
    }

    async fn open(&self, site: &str, role: &str, path: &str) -> Reply {
        let fields = json!({"instance_id": site, "role": role, "path": path});
        self.get(&self.text("page-url", fields, "url").await).await
    }

    /// The token that the backend gets when the owner opens the app.
    async fn token(&self, site: &str) -> String {
        self.open(site, "owner", "/").await.seen().header("authorization").unwrap().to_owned()
    }

    async fn call_wix(&self, method: &str, path: &str, token: &str) -> Reply {
        let request = self.http.request(method.parse().unwrap(), format!("{}{path}", self.simulator));
        soon(request.header("authorization", token).fetch()).await
    }

    /// Waits for the newest entry whose URL starts so, in `requests` or `wix_calls`.
    async fn listed(&self, list: &str, url: &str) -> Value {
        let mut found = None;
        eventually(async || {
            let activity = self.control("activity", json!({})).await;
            let mut entries = activity[list].as_array().unwrap().iter();
            found = entries.find(|entry| entry["url"].as_str().unwrap().starts_with(url)).cloned();
            found.is_some()
        })
        .await;
        found.unwrap()
    }
}
