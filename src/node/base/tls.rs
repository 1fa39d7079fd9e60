//! The certificate that the client port shows, and the authorities that it trusts.

use std::{path::Path, sync::Arc, time::Duration};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, TrustAnchor, UnixTime},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};

use super::{config::Config, error::Error};
use crate::{
    input::{self, Validity},
    protocol::{CertificateFault, Symptom},
    wording::Dialect,
};

/// Expiry becomes a problem in the last tenth of a certificate's life, when any automatic renewal is overdue. The
/// notice is never longer than this.
const LONGEST_NOTICE: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct Tls {
    pub config: Arc<ServerConfig>,
    /// One for each certificate of the chain.
    validities: Vec<Validity>,
    authorities: Vec<TrustAnchor<'static>>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    /// Reads the TLS files, if `config` names any.
    pub fn load(config: &Config) -> Result<Option<Self>, Error> {
        let files = config.tls_cert.as_deref().zip(config.tls_key.as_deref());
        files.map(|(cert, key)| Self::read(cert, key, config.tls_ca.as_deref(), &config.dialect)).transpose()
    }

    fn read(cert: &Path, key: &Path, ca: Option<&Path>, dialect: &Dialect) -> Result<Self, Error> {
        let [tls_cert, tls_key, tls_ca] =
            [dialect.tls_cert, dialect.tls_key, dialect.tls_ca].map(|name| name.to_string());
        let (chain, secret) =
            (input::read_certificates(&tls_cert, cert)?, input::read_private_key(&tls_key, key)?);
        let validities = Option::from_iter(chain.iter().map(input::validity)).ok_or_else(|| {
            Error::Config(format!(
                "{tls_cert} file {}: a certificate in it is damaged; copy it again",
                cert.display()
            ))
        })?;
        let provider = input::crypto_provider();
        let (authorities, verifier) = match ca {
            None => (Vec::new(), WebPkiClientVerifier::no_client_auth()),
            Some(ca) => {
                let store = Arc::new(input::read_authorities(&tls_ca, ca)?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(Arc::clone(&store), provider.clone())
                        .build()
                        .map_err(|error| {
                            Error::Config(format!("{tls_ca} {} is unusable: {error}", ca.display()))
                        })?;
                (store.roots.clone(), verifier)
            }
        };
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_client_cert_verifier(Arc::clone(&verifier)).with_single_cert(chain, secret)
            })
            .map_err(|error| {
                Error::Config(input::describe_key_fault((&tls_cert, cert), (&tls_key, key), &error))
            })?;
        Ok(Self { config: config.into(), validities, authorities, verifier })
    }

    /// Whether it trusts every authority that `earlier` did.
    pub fn keeps_authorities_of(&self, earlier: &Self) -> bool {
        earlier.authorities.iter().all(|authority| self.authorities.contains(authority))
    }

    /// Whether a client would get through a handshake now with this chain.
    pub fn admits(&self, chain: &[CertificateDer<'_>]) -> bool {
        chain
            .split_first()
            .is_some_and(|(own, rest)| self.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok())
    }

    /// When the first certificate of the chain expires, as Unix time.
    pub fn expiry(&self) -> Duration {
        self.validities.iter().map(|validity| validity.not_after.to_unix_duration()).min().unwrap_or_default()
    }

    /// `now` is Unix time.
    pub fn symptom(&self, now: Duration) -> Option<Symptom> {
        self.validities.iter().enumerate().find_map(|(at, Validity { not_before, not_after, .. })| {
            let (begin, end) = (not_before.to_unix_duration(), not_after.to_unix_duration());
            let fault = if now > end {
                CertificateFault::Expired(not_after.to_string())
            } else if now < begin {
                CertificateFault::NotYetValid(not_before.to_string())
            } else if end - now < ((end - begin) / 10).min(LONGEST_NOTICE) {
                CertificateFault::ExpiresSoon(not_after.to_string())
            } else {
                return None;
            };
            Some(Symptom::Certificate { place: at + 1, fault })
        })
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    #[test]
    fn a_certificate_is_a_problem_outside_its_life_and_near_the_end() {
        let (file, key) = (tempfile::NamedTempFile::new().unwrap(), KeyPair::generate().unwrap());
        let hours_in_trouble = |year, month, day, hours: [u64; 5]| {
            let mut params = CertificateParams::default();
            (params.not_before, params.not_after) =
                (date_time_ymd(1970, 1, 2), date_time_ymd(year, month, day));
            std::fs::write(&file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem()).unwrap();
            let tls = Tls::read(file.path(), file.path(), None, &Config::default().dialect).unwrap();
            hours.map(|hour| tls.symptom(Duration::from_secs(hour * 3600)).is_some())
        };
        let expected = [true, false, false, true, true];
        assert_eq!(hours_in_trouble(1970, 1, 3, [23, 24, 45, 46, 49]), expected);
        assert_eq!(hours_in_trouble(1971, 1, 1, [0, 1, 357, 359, 366].map(|day| day * 24)), expected);
    }
}
