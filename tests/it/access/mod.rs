//! Who is calling, who passes, and who gets a token.

mod caching;
mod carriers;
mod frontend;
mod instances;
mod leaks;
mod matrix;
mod rates;

const TAG_KEY: &str = "tag-key-for-the-tests";

/// A route for each value of `access`, at a path of that name, and a tag key.
fn every_route() -> String {
    let routes = ["public", "optional", "visitor", "member", "admin", "owner", "webhook", "plugin"];
    let routes = routes.map(|access| format!("[[route]]\npath = '/{access}'\naccess = '{access}'\n"));
    format!("[access]\ntag_keys = ['{TAG_KEY}']\n{}", routes.concat())
}
