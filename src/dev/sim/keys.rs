//! The simulator's two keys: one for its own tokens, and the RSA key with which Wix signs JWTs.

use std::io;
use std::sync::LazyLock;

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256};
use aws_lc_rs::{hmac, rand, rsa};
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use serde::{Deserialize, Serialize};

/// The keys in a form that can be saved. With the same keys, a later simulator honours an earlier
/// one's tokens and derives the same ids.
#[derive(Clone, Serialize, Deserialize)]
pub struct Keys {
    /// 32 bytes, in base64.
    token_key: String,
    /// PKCS#8, in base64.
    jwt_key: String,
}

pub(super) struct LoadedKeys {
    pub token_key: hmac::Key,
    /// `None` stands for [`SHARED_JWT_KEY`].
    jwt_key: Option<JwtKey>,
}

pub(super) struct JwtKey {
    pair: rsa::KeyPair,
    pub public_pem: String,
}

/// Generating an RSA key is slow, so the simulators that are given none share one, made at first use.
#[expect(clippy::expect_used, reason = "key generation takes no input")]
static SHARED_JWT_KEY: LazyLock<JwtKey> = LazyLock::new(|| {
    rsa::KeyPair::generate(rsa::KeySize::Rsa2048).and_then(JwtKey::new).expect("generating an RSA key")
});

impl Keys {
    pub fn generate() -> io::Result<Self> {
        let generate = || {
            let pair = rsa::KeyPair::generate(rsa::KeySize::Rsa2048)?;
            let private: Pkcs8V1Der<'_> = pair.as_der()?;
            Ok(Self { token_key: BASE64.encode(random_key()?), jwt_key: BASE64.encode(private.as_ref()) })
        };
        generate().map_err(no_randomness)
    }

    /// The SPKI PEM that verifies the simulator's JWTs. Fails if the keys are damaged.
    pub fn public_key_pem(&self) -> io::Result<String> {
        Ok(LoadedKeys::load(Some(self))?.jwt_key().public_pem.clone())
    }
}

impl LoadedKeys {
    pub fn load(saved: Option<&Keys>) -> io::Result<Self> {
        let token_key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let Some(saved) = saved else {
            return Ok(Self { token_key: token_key(&random_key().map_err(no_randomness)?), jwt_key: None });
        };
        let decode = || {
            let pair = rsa::KeyPair::from_pkcs8(&BASE64.decode(&saved.jwt_key).ok()?).ok()?;
            let jwt_key = Some(JwtKey::new(pair).ok()?);
            Some(Self { token_key: token_key(&BASE64.decode(&saved.token_key).ok()?), jwt_key })
        };
        decode().ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a key is not valid"))
    }

    pub fn jwt_key(&self) -> &JwtKey {
        self.jwt_key.as_ref().unwrap_or_else(|| &SHARED_JWT_KEY)
    }
}

impl JwtKey {
    fn new(pair: rsa::KeyPair) -> Result<Self, Unspecified> {
        let der = pair.public_key().as_der()?;
        let lines: String = der.as_ref().chunks(48).map(|line| BASE64.encode(line) + "\n").collect();
        Ok(Self {
            pair,
            public_pem: format!("-----BEGIN PUBLIC KEY-----\n{lines}-----END PUBLIC KEY-----\n"),
        })
    }

    /// The RS256 signature of `message`.
    #[expect(clippy::expect_used, reason = "PKCS#1 signing accepts every message")]
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair
            .sign(&RSA_PKCS1_SHA256, &rand::SystemRandom::new(), message, &mut signature)
            .expect("signing a JWT");
        signature
    }
}

fn random_key() -> Result<[u8; 32], Unspecified> {
    let mut key = [0; 32];
    rand::fill(&mut key)?;
    Ok(key)
}

fn no_randomness(_: Unspecified) -> io::Error {
    io::Error::other("the system has no source of random numbers")
}
