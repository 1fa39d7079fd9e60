//! Certificates and private keys in PEM files. No error repeats what a file holds.

use std::{path::Path, sync::Arc};

use rustls::{
    RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use x509_cert::{
    certificate::{CertificateInner, Raw},
    der::Decode,
};

use super::{
    secrets::read_secret_file,
    text::{FileError, LineError, read_file},
};

pub type Validity = x509_cert::time::Validity<Raw>;

/// The object identifier of that curve, as DER.
const P521: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x23";
const USABLE_KEYS: &str = "use ECDSA on P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits";

/// The ciphers for all TLS.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it seals the datagrams already")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// PEM wants each marker at the start of a line. Pasted text is often indented, and `cat` joins two markers if a file
/// lacks its last line break.
fn tidy(text: &str) -> String {
    let parted = |line: &str| match line.starts_with("-----END ") {
        true => line.replace("-----BEGIN ", "\n-----BEGIN "),
        false => line.to_owned(),
    };
    text.lines().map(|line| parted(line.trim()) + "\n").collect()
}

/// When a certificate is valid, or nothing if it is damaged.
pub fn validity(certificate: &CertificateDer<'_>) -> Option<Validity> {
    Some(*CertificateInner::<Raw>::from_der(certificate).ok()?.tbs_certificate().validity())
}

/// All the certificates in the file that `setting` names, in their order.
pub fn read_certificates(setting: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    read_file(&format!("{setting} file"), path, |text| {
        let text = tidy(text);
        // The parser passes over a certificate whose markers are damaged.
        let is_marked = |line: &&str| !line.starts_with('#') && line.contains("END CERTIFICATE-");
        let begun = text.lines().filter(|line| line.starts_with("-----BEGIN CERTIFICATE-")).count();
        let marked = text.lines().filter(is_marked).count().max(begun);
        let fault = match Result::<Vec<_>, _>::from_iter(CertificateDer::pem_slice_iter(text.as_bytes())) {
            Ok(found) if found.len() == marked && marked > 0 => return Ok(found),
            Ok(_) if marked == 0 && text.contains("PRIVATE KEY") => {
                "it holds a private key and no certificate; are the files swapped?"
            }
            Ok(_) if marked == 0 => {
                "it holds no certificate; it must be PEM, with a line -----BEGIN CERTIFICATE-----"
            }
            _ => "its PEM is damaged or cut short; copy it again, with its line breaks",
        };
        Err(LineError(None, fault.into()))
    })
}

/// The authorities in the file that `setting` names.
pub fn read_authorities(setting: &str, path: &Path) -> Result<RootCertStore, FileError> {
    let place = format!("{setting} file {}", path.display());
    let mut authorities = RootCertStore::empty();
    for certificate in read_certificates(setting, path)? {
        let unusable =
            |error| FileError::Invalid(format!("{place}: a certificate in it is unusable: {error}"));
        authorities.add(certificate).map_err(unusable)?;
    }
    let algorithms = crypto_provider().signature_verification_algorithms.all;
    let is_usable = |key: &[u8]| algorithms.iter().any(|known| holds(key, &known.public_key_alg_id()));
    let Some(odd) = authorities.roots.iter().find(|root| !is_usable(&root.subject_public_key_info)) else {
        return Ok(authorities);
    };
    let fault = format!("{place}: an authority's key is {}", unsupported(&odd.subject_public_key_info));
    if !authorities.roots.iter().any(|root| is_usable(&root.subject_public_key_info)) {
        return Err(FileError::Invalid(fault));
    }
    tracing::warn!("{fault}");
    Ok(authorities)
}

fn holds(der: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(der, part).is_some()
}

fn unsupported(key: &[u8]) -> String {
    let kind = if holds(key, P521) { "on the curve P-521, which" } else { "of a kind or a size that" };
    format!("{kind} rumord does not support; {USABLE_KEYS}")
}

/// The key in the file that `setting` names.
pub fn read_private_key(setting: &str, path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    read_secret_file(&format!("{setting} file"), path, |text| {
        let fault = match PrivateKeyDer::from_pem_slice(tidy(text).as_bytes()) {
            _ if text.contains("ENCRYPTED") => "the key has a passphrase; take that off with `openssl pkey`",
            Ok(key) if crypto_provider().key_provider.load_private_key(key.clone_key()).is_ok() => {
                return Ok(key);
            }
            Ok(key) => &format!("the key is {}", unsupported(key.secret_der())),
            Err(_) if text.contains("OPENSSH PRIVATE KEY") => {
                "this is a key for ssh; make one with `openssl genpkey`"
            }
            Err(_) if text.contains("PRIVATE KEY") => "its PEM is damaged or cut short; copy it again",
            Err(_) if text.contains("CERTIFICATE") => {
                "it holds a certificate and no private key; are the files swapped?"
            }
            Err(_) => "it holds no private key; it must be PEM, with a line -----BEGIN PRIVATE KEY-----",
        };
        Err(LineError(None, fault.into()))
    })
}

/// Why rustls has refused a certificate with its key. Each file comes with the setting that names it.
pub fn describe_key_fault(cert: (&str, &Path), key: (&str, &Path), error: &rustls::Error) -> String {
    let [cert, key] = [cert, key].map(|(setting, path)| format!("{setting} {}", path.display()));
    match error {
        rustls::Error::InconsistentKeys(_) => {
            format!("{key} does not belong to the first certificate in {cert}")
        }
        rustls::Error::InvalidCertificate(_) => format!(
            "{cert} is unusable: {error}; it must be of X.509 version 3, as one with a subjectAltName is"
        ),
        _ => format!("{key} is unusable: {error}; {USABLE_KEYS}"),
    }
}
