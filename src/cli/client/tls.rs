//! Whom the commands trust, and the certificate that they show.

use std::{io, path::PathBuf, sync::Arc};

use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, Error,
    RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use crate::{
    cli::Outcome,
    input::{self, Host},
};

#[derive(Clone, clap::Args)]
pub struct TlsFlags {
    /// A PEM file with the authority of the node's certificate, or that certificate itself [default: the system's]
    #[arg(long, env = "RUMORD_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A PEM file with our own certificate, for a node that asks for one
    #[arg(long, env = "RUMORD_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// A PEM file with its private key
    #[arg(long, env = "RUMORD_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl TlsFlags {
    pub fn is_any_given(&self) -> bool {
        self.tls_ca.is_some() || self.tls_cert.is_some()
    }

    pub fn begin(&self, host: &Host) -> Outcome<ClientConnection> {
        let builder = ClientConfig::builder_with_provider(input::crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.verifier()?));
        let config = match self.tls_cert.as_deref().zip(self.tls_key.as_deref()) {
            None => builder.with_no_client_auth(),
            Some((cert, key)) => builder
                .with_client_auth_cert(
                    input::read_certificates("--tls-cert", cert)?,
                    input::read_private_key("--tls-key", key)?,
                )
                .map_err(|error| {
                    input::describe_key_fault(("--tls-cert", cert), ("--tls-key", key), &error)
                })?,
        };
        let name = ServerName::try_from(host.name().to_owned())
            .map_err(|_| format!("no certificate can name {host}"))?;
        ClientConnection::new(config.into(), name).map_err(|error| error.to_string().into())
    }

    fn verifier(&self) -> Outcome<Verifier> {
        let (mut authorities, mut pinned) = (RootCertStore::empty(), Vec::new());
        match &self.tls_ca {
            Some(path) => {
                (authorities, pinned) =
                    (input::read_authorities("--tls-ca", path)?, input::read_certificates("--tls-ca", path)?)
            }
            None => _ = authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
        }
        let usual =
            WebPkiServerVerifier::builder_with_provider(authorities.into(), input::crypto_provider()).build();
        let usual = usual.map_err(|_| {
            "the node uses TLS, and this system trusts no authority; name one with --tls-ca".to_owned()
        })?;
        Ok(Verifier { usual, pinned })
    }
}

/// The likely fix for a failure of TLS.
pub fn advise(error: &io::Error) -> &'static str {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        )) => "give --server a name that is among the certificate's subjectAltNames",
        Some(Error::InvalidCertificate(
            CertificateError::Expired | CertificateError::ExpiredContext { .. },
        )) => "renew the node's certificate",
        Some(Error::InvalidCertificate(_)) => "name the authority of the node's certificate with --tls-ca",
        Some(Error::AlertReceived(AlertDescription::CertificateRequired)) => "give --tls-cert and --tls-key",
        _ => "the node's log says more",
    }
}

/// `openssl req -x509` makes a self-signed certificate that is its own authority. Other clients accept that from a
/// server, and rustls does not. So a certificate also passes if it is itself in the `--tls-ca` file, and has the name.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    pinned: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, chain, name, ocsp_response, now) {
            // Its dates are checked before its being an authority, which rustls has no error of its own for.
            Err(Error::InvalidCertificate(CertificateError::Other(_)))
                if self.pinned.contains(certificate) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
