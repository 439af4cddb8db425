//! The demo's walk-through. It plays the browser, and checks each step that it prints.

use std::time::Duration;

use http::{StatusCode, header};
use reqwest::{Client, Response};
use serde_json::json;

use super::client::{TIMEOUT, loopback_client};
use super::parts::Parts;
use crate::command::{Failure, Outcome};
use crate::config::{Flow, Then};
use crate::dev::sim::Role;
use crate::web::reply::Code;
use crate::web::{names, query};

const RETRY_EVERY: Duration = Duration::from_millis(100);

pub(super) async fn run(parts: &Parts, site: &str) -> Outcome {
    let tour = Tour { parts, browser: loopback_client()?, site };
    say!(
        "The real gateway, between a simulated Wix and {}.",
        parts.sample.as_ref().map_or("your app", |_| "a sample backend")
    )?;
    tour.install().await?;
    tour.request().await?;
    if parts.sample.is_some() {
        tour.refusals().await?;
        tour.upgrade().await?;
    }
    tour.events().await?;
    say!("\nEvery step passed.")
}

struct Tour<'a> {
    parts: &'a Parts,
    browser: Client,
    site: &'a str,
}

impl Tour<'_> {
    async fn install(&self) -> Outcome {
        let Parts { sim, config, .. } = self.parts;
        say!("\n1. A site's owner installs the app.")?;
        let begin = match config.install.flow {
            Flow::Legacy => sim.market_install_url(self.site).map_err(Failure::of)?,
            Flow::Oauth => config.public(&config.install.path),
        };
        let installer = self.follow(&begin, "the gateway signs a state").await?;
        let callback = sim.consent(&installer, self.site).map_err(Failure::of)?;
        say!("   The owner agrees, and Wix sends the browser back.")?;
        let mut next = self.follow(&callback, "the gateway verifies and stores the install").await?;
        if matches!(config.install.then, Then::Page(_)) {
            let pass = next.split_once('?').and_then(|(_, query)| query::first(query, names::PASS_PARAMETER));
            let done = query::append(
                config.public(&config.install.done_path),
                &[(names::PASS_PARAMETER, pass.as_deref())],
            );
            next = self.follow(&done, "the sign-up page has finished").await?;
        }
        expect("Wix's last page", self.get(&next).await?.status(), StatusCode::OK)?;
        let finished = tokio::time::timeout(TIMEOUT, sim.wait_finished(self.site)).await;
        finished.map_err(|_| Failure::of("the gateway did not report the end of setup"))?;
        say!("   The gateway reports APP_FINISHED_CONFIGURATION, and Wix shows the app as set up.")
    }

    async fn request(&self) -> Outcome {
        say!("\n2. The owner opens the app. The request has only Wix's ?instance= parameter.")?;
        let response = self.open(self.site, Role::Owner).await?;
        let status = response.status();
        if response.headers().get(&names::ERROR).is_some_and(|code| code == Code::BackendFailed.name()) {
            let backend = &self.parts.config.backend.target;
            return Err(Failure::Failed(format!("nothing answers at {backend}; start your app first")));
        }
        if response.headers().contains_key(&names::ERROR) {
            return Err(Failure::Failed(format!(
                "the gateway answered {}",
                response.text().await.unwrap_or_default().trim()
            )));
        }
        let Some(sample) = &self.parts.sample else {
            if status.is_client_error() || status.is_server_error() {
                return Err(Failure::Failed(format!(
                    "your app answered {status} to GET {}; --dashboard-path names its page",
                    self.parts.page
                )));
            }
            return say!(
                "   Your app got GET {} with the site's token in Authorization, and answered {status}.",
                self.parts.page
            );
        };
        let head = sample.received.take().ok_or_else(|| Failure::of("the backend received nothing"))?;
        say!("   The backend receives:\n\n     {} {}", head.method, shortened(&head.uri.to_string()))?;
        for (name, value) in &head.headers {
            say!("     {name}: {}", shortened(value.to_str().unwrap_or_default()))?;
        }
        expect("the backend's call to Wix", status, StatusCode::OK)?;
        let answer: serde_json::Value = response.json().await.map_err(Failure::of)?;
        say!(
            "\n   It calls Wix's API with that token, and learns the site's name: {}.",
            answer["site_name_from_wix"]
        )
    }

    async fn refusals(&self) -> Outcome {
        say!("\n3. The same path, which is for admins, as others.")?;
        for (who, role, status) in [
            ("An admin", Role::Admin, StatusCode::OK),
            ("A member", Role::Member, StatusCode::FORBIDDEN),
            ("A visitor", Role::Visitor, StatusCode::FORBIDDEN),
        ] {
            report(who, &self.open(self.site, role).await?, status)?;
        }
        let bare = self
            .browser
            .get(self.parts.config.public(&self.parts.page))
            .header(&names::INSTANCE_ID, self.site);
        report(
            "Someone who only knows the instance id",
            &bare.send().await.map_err(Failure::of)?,
            StatusCode::UNAUTHORIZED,
        )
    }

    async fn upgrade(&self) -> Outcome {
        let Parts { sim, config, .. } = self.parts;
        say!("\n4. The route /reports has plans = [\"pro\"], and the site has the free plan.")?;
        let instance = sim.signed_instance(self.site, Role::Owner);
        let reports = query::append(config.public("/reports"), &[("instance", Some(&instance))]);
        let refused = self.get(&reports).await?;
        report("The owner", &refused, StatusCode::PAYMENT_REQUIRED)?;
        let refusal: serde_json::Value = refused.json().await.map_err(Failure::of)?;
        let upgrade_url = refusal["upgrade_url"].as_str().unwrap_or_default();
        say!("     upgrade_url: {}", without_query(upgrade_url))?;

        let bought = self.browser.post(upgrade_url).body("action=buy&plan=pro").send().await;
        expect("Wix's upgrade page", bought.map_err(Failure::of)?.status(), StatusCode::OK)?;
        say!("   The owner buys \"pro\" there, and Wix sends the webhook PaidPlanPurchased.")?;

        // Wix does not wait for its webhook, so the first try may come before it.
        let deadline = tokio::time::Instant::now() + TIMEOUT;
        let mut response = self.get(&reports).await?;
        while response.status() == StatusCode::PAYMENT_REQUIRED && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(RETRY_EVERY).await;
            response = self.get(&reports).await?;
        }
        report("The owner again, with the same ?instance=", &response, StatusCode::OK)?;
        say!("     {}", response.text().await.map_err(Failure::of)?.trim())
    }

    async fn events(&self) -> Outcome {
        let sim = &self.parts.sim;
        say!(
            "\n{}. The site is cloned, and the app is later removed from the copy.",
            if self.parts.sample.is_some() { 5 } else { 3 }
        )?;
        let copy = sim.clone_site(self.site);
        self.webhook(&copy, "AppInstalled").await?;
        if self.parts.sample.is_some() {
            report(
                "The copy has no refresh token, so the gateway uses client credentials",
                &self.open(&copy, Role::Owner).await?,
                StatusCode::OK,
            )?;
        }
        sim.uninstall(&copy);
        self.webhook(&copy, "AppRemoved").await?;
        report("The copy's owner, afterwards", &self.open(&copy, Role::Owner).await?, StatusCode::FORBIDDEN)
    }

    async fn webhook(&self, site: &str, event: &str) -> Outcome {
        let sim = &self.parts.sim;
        let status = sim
            .send_webhook(site, event, &json!({"appId": sim.app_id(), "originInstanceId": self.site}))
            .await
            .map_err(Failure::of)?;
        say!("   Wix sends the webhook {event}: {status}")?;
        expect("the webhook", StatusCode::from_u16(status).map_err(Failure::of)?, StatusCode::OK)
    }

    /// Loads a URL of the gateway's, and returns where it sends the browser.
    async fn follow(&self, url: &str, what_happens: &str) -> Outcome<String> {
        let response = self.get(url).await?;
        expect(without_query(url), response.status(), StatusCode::FOUND)?;
        let next =
            response.headers().get(header::LOCATION).and_then(|next| next.to_str().ok()).unwrap_or_default();
        say!("   GET {}: {what_happens}\n     -> {}", without_query(url), without_query(next))?;
        Ok(next.to_owned())
    }

    async fn open(&self, site: &str, role: Role) -> Outcome<Response> {
        let Parts { sim, config, page, .. } = self.parts;
        self.get(&query::append(config.public(page), &[("instance", Some(&sim.signed_instance(site, role)))]))
            .await
    }

    async fn get(&self, url: &str) -> Outcome<Response> {
        self.browser.get(url).send().await.map_err(|error| {
            Failure::Failed(format!("{}: {}", without_query(url), crate::telemetry::cause::root(&error)))
        })
    }
}

fn report(who: &str, response: &Response, wanted: StatusCode) -> Outcome {
    let code = response.headers().get(&names::ERROR).and_then(|code| code.to_str().ok());
    say!("   {who}: {} {}", response.status().as_u16(), code.unwrap_or("OK"))?;
    expect(who, response.status(), wanted)
}

fn expect(what: &str, got: StatusCode, wanted: StatusCode) -> Outcome {
    if got == wanted {
        Ok(())
    } else {
        Err(Failure::Failed(format!("{what}: expected {wanted}, and got {got}")))
    }
}

fn without_query(url: &str) -> &str {
    url.split('?').next().unwrap_or(url)
}

fn shortened(text: &str) -> String {
    text.get(..48).map_or_else(|| text.to_owned(), |start| format!("{start}..."))
}
