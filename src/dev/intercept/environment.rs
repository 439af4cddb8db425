//! The variables that make an app use the proxy and trust its certificate, and the files that they name.
//! Each keeps what the developer had set.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper_util::client::proxy::matcher::Matcher;
use rustls_native_certs::{load_certs_from_paths, load_native_certs};
use serde::{Deserialize, Serialize};

use super::WIX_HOSTS;
use crate::dev::files;

/// Where programs look for the proxy of an https URL, in the order in which they look.
const HTTPS_PROXY: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const HTTP_PROXY: [&str; 4] = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
const NO_PROXY: [&str; 2] = ["no_proxy", "NO_PROXY"];
/// The trusted authorities of OpenSSL and httpx, of requests, and of curl.
const CA_BUNDLE: [&str; 3] = ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"];
const PRELOAD_SETTINGS: &str = "preload.json";

pub(super) struct Environment {
    folder: PathBuf,
    proxy: SocketAddr,
    /// The developer's own variables.
    own: BTreeMap<String, String>,
}

/// What `preload.cjs` reads.
#[derive(Serialize, Deserialize)]
struct PreloadSettings {
    hosts: Vec<String>,
    port: u16,
    authority: String,
    replaced: Vec<Replaced>,
}

/// A proxy variable that the app gets in place of the developer's own.
#[derive(Serialize, Deserialize)]
struct Replaced {
    name: String,
    value: String,
    original: Option<String>,
}

impl Environment {
    pub(super) fn read(folder: &Path, proxy: SocketAddr) -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let mut own: BTreeMap<_, _> = std::env::vars_os().filter_map(text).collect();
        // The shell may have loaded the variables of an earlier run, which are not the developer's own.
        let earlier = std::fs::read(folder.join(PRELOAD_SETTINGS)).ok();
        let earlier = earlier.and_then(|bytes| serde_json::from_slice::<PreloadSettings>(&bytes).ok());
        for Replaced { name, value, original } in earlier.into_iter().flat_map(|earlier| earlier.replaced) {
            if own.get(&name) == Some(&value) {
                own.remove(&name);
                own.extend(original.map(|original| (name, original)));
            }
        }
        // Another project's run on this port would otherwise make the proxy call itself without end.
        let url = format!("http://{proxy}");
        own.retain(|_, value| *value != url);
        Self { folder: folder.into(), proxy, own }
    }

    /// The developer's own proxy, with the hosts that it is not for.
    pub(super) fn own_proxy(&self) -> Matcher {
        Matcher::builder().https(self.first_set(&HTTPS_PROXY)).no(self.first_set(&NO_PROXY)).build()
    }

    pub(super) fn for_app(&self, authority: &str) -> io::Result<Vec<(String, String)>> {
        let mut variables = self.proxy_variables();
        let preload = self.write_preload(authority, &variables)?;
        variables.push(self.extended("NODE_OPTIONS", ' ', &format!("--require {}", node_argument(&preload))));

        let bundle = self.write("ca-bundle.pem", &(self.trusted_authorities() + authority))?;
        variables.extend(CA_BUNDLE.map(|name| (name.to_owned(), bundle.clone())));

        // PHP takes its authorities only from an .ini file. An empty entry in the list is PHP's own folder.
        self.write("php.ini", "curl.cainfo = ${CURL_CA_BUNDLE}\n")?;
        variables.push(self.extended("PHP_INI_SCAN_DIR", ':', &self.folder.to_string_lossy()));
        Ok(variables)
    }

    fn proxy_variables(&self) -> Vec<(String, String)> {
        if self.first_set(&HTTPS_PROXY).split_once("://").is_some_and(|(scheme, _)| scheme != "http") {
            note!(
                "Your own proxy's URL does not start with http://, so your app keeps that proxy. Only Node.js \
                 then reaches the simulator at Wix's address. Other apps must call the address in WIX_API."
            );
            return Vec::new();
        }
        let each = |names: &[&str], value: &str| -> Vec<_> {
            names.iter().map(|name| ((*name).to_owned(), value.to_owned())).collect()
        };
        let mut variables = each(&HTTPS_PROXY[..2], &format!("http://{}", self.proxy));
        // An exception that covers Wix would take its calls past this proxy, which applies the exceptions itself.
        let exceptions = self.first_set(&NO_PROXY).split(',').map(str::trim);
        let (for_wix, others): (Vec<_>, Vec<_>) = exceptions.partition(|exception| covers_wix(exception));
        if !for_wix.is_empty() {
            variables.extend(each(&NO_PROXY, &others.join(",")));
        }
        if for_wix.contains(&"*") {
            variables.extend(each(&HTTP_PROXY, ""));
        }
        variables
    }

    fn write_preload(&self, authority: &str, proxy_variables: &[(String, String)]) -> io::Result<String> {
        let replaced = proxy_variables.iter().cloned().map(|(name, value)| Replaced {
            original: self.own.get(&name).cloned(),
            name,
            value,
        });
        let settings = PreloadSettings {
            hosts: WIX_HOSTS.map(String::from).into(),
            port: self.proxy.port(),
            authority: authority.into(),
            replaced: replaced.collect(),
        };
        self.write(PRELOAD_SETTINGS, &serde_json::to_string_pretty(&settings)?)?;
        self.write("preload.cjs", include_str!("preload.cjs"))
    }

    /// The system's authorities and the developer's own, in PEM.
    fn trusted_authorities(&self) -> String {
        let mut certificates = load_native_certs().certs;
        for path in CA_BUNDLE.iter().filter_map(|name| self.own.get(*name)).map(Path::new) {
            let folder = path.is_dir().then_some(path);
            certificates.extend(load_certs_from_paths(path.is_file().then_some(path), folder).certs);
        }
        let pem = |der: &[u8]| {
            // 48 bytes make a line of 64 characters.
            let lines: String = der.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
            format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
        };
        let distinct: BTreeSet<_> = certificates.iter().map(|certificate| pem(certificate)).collect();
        distinct.into_iter().collect()
    }

    /// A variable that holds a list, with `item` in it once.
    fn extended(&self, name: &str, separator: char, item: &str) -> (String, String) {
        let value = match self.own.get(name) {
            Some(list) if list.contains(item) => list.clone(),
            list => format!("{}{separator}{item}", list.map_or("", String::as_str)).trim_start().to_owned(),
        };
        (name.to_owned(), value)
    }

    fn first_set(&self, names: &[&str]) -> &str {
        let mut values = names.iter().filter_map(|name| self.own.get(*name));
        values.find(|value| !value.is_empty()).map_or("", String::as_str)
    }

    /// Returns the file's path.
    fn write(&self, name: &str, text: &str) -> io::Result<String> {
        let file = self.folder.join(name);
        files::replace(&file, text)?;
        Ok(file.to_string_lossy().into_owned())
    }
}

/// Whether any program could read this entry of `NO_PROXY` as one of Wix's hosts. requests reads the
/// most into it: any host that ends with the same characters.
fn covers_wix(exception: &str) -> bool {
    let suffix = exception.trim_start_matches('*').trim_end_matches(":443").to_ascii_lowercase();
    !exception.is_empty() && WIX_HOSTS.iter().any(|host| format!(".{host}").ends_with(&suffix))
}

/// A path as `NODE_OPTIONS` must have it.
fn node_argument(path: &str) -> String {
    match path.contains([' ', '"']) {
        true => format!("\"{}\"", path.replace('\\', "\\\\").replace('"', "\\\"")),
        false => path.to_owned(),
    }
}
