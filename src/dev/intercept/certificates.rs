//! The certificate with which the proxy answers for Wix's hosts, and the authority (CA) that signed it.
//!
//! The authority's key signs that one certificate and is never saved. The authority is also limited to
//! Wix's hosts by name constraints. So an app that trusts it can be misled about no other host.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CidrSubnet, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, KeyPair, KeyUsagePurpose, NameConstraints,
};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;

use super::WIX_HOSTS;
use crate::dev::files;

/// Each field is in PEM.
#[derive(Serialize, Deserialize)]
pub(super) struct Certificates {
    pub authority: String,
    server: String,
    server_key: String,
}

impl Certificates {
    /// They are kept, so that an app that was started by hand goes on working when `wixgate dev` restarts.
    pub(super) fn load_or_make(folder: &Path) -> io::Result<Self> {
        let file = folder.join("certificates.json");
        let saved = std::fs::read(&file).ok().and_then(|bytes| serde_json::from_slice::<Self>(&bytes).ok());
        if let Some(saved) = saved.filter(|saved| saved.acceptor().is_ok()) {
            return Ok(saved);
        }
        let made = Self::make().map_err(io::Error::other)?;
        files::replace(&file, &serde_json::to_string_pretty(&made)?)?;
        Ok(made)
    }

    pub(super) fn acceptor(&self) -> io::Result<TlsAcceptor> {
        let certificate = CertificateDer::from_pem_slice(self.server.as_bytes()).map_err(io::Error::other)?;
        let key = PrivateKeyDer::from_pem_slice(self.server_key.as_bytes()).map_err(io::Error::other)?;
        let config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(vec![certificate], key));
        Ok(Arc::new(config.map_err(io::Error::other)?).into())
    }

    /// Python 3.13 and later refuse a chain that lacks the key usages or the authority's key identifier.
    fn make() -> Result<Self, rcgen::Error> {
        let every_address = [CidrSubnet::from_v4_prefix([0; 4], 0), CidrSubnet::from_v6_prefix([0; 16], 0)];
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "wixgate dev authority");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        authority.name_constraints = Some(NameConstraints {
            permitted_subtrees: WIX_HOSTS.map(|host| GeneralSubtree::DnsName(host.into())).into(),
            excluded_subtrees: every_address.map(GeneralSubtree::IpAddress).into(),
        });
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let mut server = CertificateParams::new(WIX_HOSTS.map(String::from))?;
        server.distinguished_name.push(DnType::CommonName, "Simulated Wix");
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        server.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Self {
            authority: authority.pem(),
            server: server.signed_by(&key, &authority)?.pem(),
            server_key: key.serialize_pem(),
        })
    }
}
