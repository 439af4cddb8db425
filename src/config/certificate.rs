//! Reading certificates and keys. A file in a form that cannot be used is refused with that form's
//! name and the way to convert it. An error completes a sentence that starts with the key's name.

use std::ops::Range;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::der_parser::ber::{Tag, parse_ber};
use x509_parser::x509::X509Version;

use super::text;
use crate::types::clock::Time;

const PKCS12: &str = "is a PKCS#12 bundle (.p12 or .pfx), not PEM; take it apart with \
                      `openssl pkcs12 -in FILE -nokeys -out cert.pem` and \
                      `openssl pkcs12 -in FILE -nocerts -nodes -out key.pem`";

pub(crate) const VERSION_1: &str = "is an X.509 version 1 certificate, which cannot be used; have it issued again \
                                    with a subjectAltName, as `openssl req -x509 -addext subjectAltName=DNS:HOST` does";

/// The certificates in a PEM file, of which there must be at least one.
pub(crate) fn chain(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(text::decode_lossy(file).as_bytes()).collect();
    match chain {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ if is_pkcs12(file) => Err(PKCS12),
        _ if x509_parser::parse_x509_certificate(file).is_ok() => {
            Err("is in DER form, not PEM; convert it with `openssl x509 -inform der -in FILE -out cert.pem`")
        }
        Ok(_) => Err("holds no certificate; it needs a BEGIN CERTIFICATE block"),
        Err(_) => Err("is not valid PEM; it needs a whole BEGIN CERTIFICATE block"),
    }
}

pub(crate) fn private_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, &'static str> {
    match PrivateKeyDer::from_pem_slice(text::decode_lossy(file).as_bytes()) {
        Ok(key) => Ok(key),
        _ if is_pkcs12(file) => Err(PKCS12),
        _ if PrivateKeyDer::try_from(file).is_ok() => {
            Err("is in DER form, not PEM; convert it with `openssl pkey -inform der -in FILE -out key.pem`")
        }
        _ => Err("needs a PRIVATE KEY block, with no passphrase"),
    }
}

/// The time during which a certificate is valid.
pub(crate) fn validity(certificate: &CertificateDer<'_>) -> Option<Range<Time>> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let time = |time: x509_parser::time::ASN1Time| Time::from_secs(time.timestamp().try_into().unwrap_or(0));
    Some(time(parsed.validity().not_before)..time(parsed.validity().not_after))
}

/// `openssl x509 -req` makes such a certificate if it is given no extensions.
pub(crate) fn is_version_1(certificate: &CertificateDer<'_>) -> bool {
    x509_parser::parse_x509_certificate(certificate)
        .is_ok_and(|(_, parsed)| parsed.version() == X509Version::V1)
}

/// Whether the certificate names `host` in the old way: as its common name, with no subjectAltName.
pub(super) fn has_only_common_name(certificate: &CertificateDer<'_>, host: &str) -> bool {
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else { return false };
    let mut names = parsed.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    matches!(parsed.subject_alternative_name(), Ok(None)) && names.any(|name| name.eq_ignore_ascii_case(host))
}

/// A PKCS#12 file is an ASN.1 sequence of the version number 3 and then another sequence.
fn is_pkcs12(file: &[u8]) -> bool {
    let Ok((_, outer)) = parse_ber(file) else { return false };
    matches!(outer.as_sequence().map(Vec::as_slice), Ok([version, content, ..])
        if version.as_u32() == Ok(3) && content.tag() == Tag::Sequence)
}
