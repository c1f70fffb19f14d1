//! Whom the otlp sink trusts, and how it proves who it is.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

fn read(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {path:?}: {error}"))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| format!("{path:?} holds no certificates; expected PEM"))
}

fn for_ureq(certificates: &[CertificateDer<'_>]) -> Vec<Certificate<'static>> {
    certificates.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
}

/// Trusts the authorities in `ca_file`, or else the system's. `client` is a certificate and its key.
pub fn configure(ca_file: Option<&Path>, client: Option<(&Path, &Path)>) -> Result<TlsConfig, String> {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but is far smaller to build than aws-lc")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let authorities = ca_file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
    if authorities.is_empty() {
        return Err("the system trusts no certificate authority; install ca-certificates, or set `ca_file`".into());
    }
    let client = client.map(|(cert_file, key_file)| {
        let (chain, pem) = (certificates(cert_file)?, read(key_file)?);
        let (Ok(der), Ok(key)) = (PrivateKeyDer::from_pem_slice(&pem), PrivateKey::from_pem(&pem)) else {
            return Err(format!("{key_file:?} holds no private key; expected PEM without a passphrase"));
        };
        // ureq panics on a pair that rustls will not take.
        CertifiedKey::from_der(chain.clone(), der, &provider)
            .map_err(|error| format!("cannot use {key_file:?} as the key of {cert_file:?}: {error}"))?;
        Ok(ClientCert::new_with_certs(&for_ureq(&chain), key))
    });
    Ok(TlsConfig::builder()
        .root_certs(RootCerts::new_with_certs(&for_ureq(&authorities)))
        .client_cert(client.transpose()?)
        .unversioned_rustls_crypto_provider(provider)
        .build())
}
