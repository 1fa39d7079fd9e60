//! Certificates and private keys in PEM files. No error repeats what a file holds.

use std::{path::Path, sync::Arc};

use rustls::{
    RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use super::{
    secrets::read_secret_file,
    text::{FileError, LineError, read_file},
};

/// The ciphers for all TLS.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it seals the datagrams already")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Text that is pasted into a config map or a mail is often indented, which PEM does not allow.
fn unindented(text: &str) -> String {
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// All the certificates in the file of `flag`, in their order.
pub fn read_certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    read_file(&format!("{flag} file"), path, |text| {
        let fault =
            match Result::<Vec<_>, _>::from_iter(CertificateDer::pem_slice_iter(unindented(text).as_bytes()))
            {
                Ok(certificates) if !certificates.is_empty() => return Ok(certificates),
                Ok(_) if text.contains("PRIVATE KEY") => {
                    "it holds a private key and no certificate; are the files swapped?"
                }
                Ok(_) => "it holds no certificate; it must be PEM, with a line -----BEGIN CERTIFICATE-----",
                Err(_) => "its PEM is damaged or cut short; copy it again",
            };
        Err(LineError(None, fault.into()))
    })
}

/// The authorities in the `--tls-ca` file.
pub fn read_authorities(path: &Path) -> Result<RootCertStore, FileError> {
    let mut authorities = RootCertStore::empty();
    for certificate in read_certificates("--tls-ca", path)? {
        authorities.add(certificate).map_err(|error| {
            FileError::Invalid(format!(
                "--tls-ca file {}: a certificate in it is unusable: {error}",
                path.display()
            ))
        })?;
    }
    Ok(authorities)
}

/// The key in the `--tls-key` file.
pub fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    read_secret_file("--tls-key file", path, |text| {
        let fault = match PrivateKeyDer::from_pem_slice(unindented(text).as_bytes()) {
            _ if text.contains("ENCRYPTED") => "the key has a passphrase; take that off with `openssl pkey`",
            Ok(key) => return Ok(key),
            Err(_) if text.contains("PRIVATE KEY") => "its PEM is damaged or cut short; copy it again",
            Err(_) if text.contains("CERTIFICATE") => {
                "it holds a certificate and no private key; are the files swapped?"
            }
            Err(_) => "it holds no private key; it must be PEM, with a line -----BEGIN PRIVATE KEY-----",
        };
        Err(LineError(None, fault.into()))
    })
}

/// Why rustls has refused a certificate with its key.
pub fn describe_key_fault(cert: &Path, key: &Path, error: &rustls::Error) -> String {
    let (cert, key) = (cert.display(), key.display());
    match error {
        rustls::Error::InconsistentKeys(_) => {
            format!("--tls-key {key} does not belong to the first certificate in --tls-cert {cert}")
        }
        rustls::Error::InvalidCertificate(_) => format!(
            "--tls-cert {cert} is unusable: {error}; it must be of X.509 version 3, as one with a subjectAltName is"
        ),
        _ => format!("--tls-key {key} is unusable: {error}; use ECDSA, Ed25519, or RSA of 2048 to 4096 bits"),
    }
}
