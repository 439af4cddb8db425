//! `import --verify`: tries a sample of the refresh tokens with Wix, before anything is written.

use std::sync::Arc;

use super::plan::{Entry, Plan, TokenKind};
use crate::command::output::counted;
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::telemetry::Metrics;
use crate::types::clock::Clock;
use crate::types::id::InstanceId;
use crate::types::secret::RefreshToken;
use crate::wix::{CallQueue, Client, Fault, Grant, WixError};

/// Enough that some of them work even if most sites have uninstalled the app.
const SAMPLE_SIZE: usize = 20;

/// Fails if Wix accepts no token, if a token belongs to another installation than its row says, or
/// if Wix gives no verdict. Some refusals are normal, because sites uninstall the app: `on_refused`
/// gets the line of each. Returns how many tokens Wix accepted, and how many were tried.
pub(crate) async fn verify(
    config: &Config,
    plan: &mut Plan,
    on_refused: impl Fn(u64, &WixError),
) -> Outcome<(usize, usize)> {
    let sample = sample(&plan.entries);
    if sample.is_empty() {
        return Err(failure("the file has no refresh token to try"));
    }
    let (_, live) = tokio::sync::watch::channel(Arc::new(config.clone()));
    let wix = Client::new(live, Clock::default(), Arc::new(Metrics::new())).map_err(Failure::of)?;
    let mut accepted = 0;
    for &entry in &sample {
        let (line, Some(token)) = (entry.line, plan.token(entry)?) else { continue };
        match owner(&wix, &token).await {
            Ok(Some(owner)) if Some(owner) != entry.id => {
                return Err(failure(&format!(
                    "Wix says that the token on line {line} belongs to another installation, {owner}; \
                     check that the export pairs each id with its own token"
                )));
            }
            Ok(_) => accepted += 1,
            Err(error) if error.fault == Fault::Refused => on_refused(line, &error),
            Err(error) => return Err(failure(&format!("{error}; try again, or leave out --verify"))),
        }
    }
    let tried = counted(sample.len(), "token");
    if accepted == 0 {
        return Err(failure(&format!(
            "Wix accepted none of the {tried} tried; check app.id, app.secret and the token column"
        )));
    }
    Ok((accepted, sample.len()))
}

/// Picks entries at even steps. They are sorted by id, so they come from all over the file.
fn sample(entries: &[Entry]) -> Vec<Entry> {
    let with_token = || entries.iter().copied().filter(|entry| entry.token != TokenKind::Absent);
    let step = (with_token().count() / SAMPLE_SIZE).max(1);
    let mut sample: Vec<_> = with_token().step_by(step).take(SAMPLE_SIZE).collect();
    sample.sort_by_key(|entry| entry.line);
    sample
}

/// Exchanges the refresh token for an access token, and returns whose that is, if Wix says.
async fn owner(wix: &Client, token: &RefreshToken) -> Result<Option<InstanceId>, WixError> {
    let granted = wix.token(CallQueue::Known, Grant::Refresh(token)).await?;
    let Some(access_token) = granted.access_token else { return Ok(None) };
    match wix.token_info(CallQueue::Known, &access_token).await {
        Ok(info) => Ok(info.instance_id),
        // The refresh token did work, so this refusal does not count against it.
        Err(error) if error.fault == Fault::Refused => Ok(None),
        Err(error) => Err(error),
    }
}

fn failure(problem: &str) -> Failure {
    Failure::Failed(format!("--verify failed, so nothing was written: {problem}"))
}
