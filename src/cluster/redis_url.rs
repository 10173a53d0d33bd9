//! The address of Redis, which may hold a password.

use std::fmt;

use redis::{
    Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult, TlsCertificates,
};

/// Shown without its credentials.
#[derive(Clone)]
pub(crate) struct RedisUrl {
    text: String,
    info: ConnectionInfo,
}

impl RedisUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = if text.contains("://") { text.to_owned() } else { format!("redis://{text}") };
        let info = text.as_str().into_connection_info();
        let info = info.map_err(|_| "expected a URL such as \"redis://127.0.0.1:6379\" or \"rediss://user:password@host\"")?;
        Ok(Self { text, info })
    }

    pub(crate) fn is_secure(&self) -> bool {
        matches!(self.info.addr(), ConnectionAddr::TcpTls { .. })
    }

    pub(super) fn client(&self, authorities: Option<Vec<u8>>) -> RedisResult<Client> {
        // The redis crate uses the process's provider. This fails harmlessly if there is one.
        if self.is_secure() {
            rustls::crypto::CryptoProvider::clone(&crate::net::crypto()).install_default().ok();
        }
        match authorities {
            Some(_) => Client::build_with_tls(
                self.info.clone(),
                TlsCertificates { client_tls: None, root_cert: authorities },
            ),
            None => Client::open(self.info.clone()),
        }
    }
}

impl PartialEq for RedisUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info.addr().fmt(f)
    }
}
