//! The install flows, from the App URL to the report that setup has ended.

mod faults;
mod legacy;
mod oauth;
mod repeats;

/// `url` with one parameter's value replaced, or removed.
fn with_parameter(url: &str, name: &str, value: Option<&str>) -> String {
    let mut url = url::Url::parse(url).unwrap();
    let others: Vec<_> = url.query_pairs().into_owned().filter(|(found, _)| found != name).collect();
    url.query_pairs_mut().clear().extend_pairs(others).extend_pairs(value.map(|value| (name, value)));
    url.into()
}
