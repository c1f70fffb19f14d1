//! Whom a sink trusts over TLS, and how it proves who it is: `ca_file`, `cert_file` and `key_file`.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::Failure;

/// The three keys of a sink's table.
pub struct Files<'a> {
    pub ca_file: Option<&'a Path>,
    pub cert_file: Option<&'a Path>,
    pub key_file: Option<&'a Path>,
}

/// Takes those of `paths` that are given as from `folder`.
pub fn resolve(paths: [&mut Option<PathBuf>; 3], folder: &Path) {
    for path in paths.into_iter().flatten() {
        *path = folder.join(&path);
    }
}

const MAX_FILE: u64 = 16 << 20;

/// A PEM file, without the byte-order mark that an editor may have put before it.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    // The main thread reads it, and a pipe or a device would hold that up.
    if path.metadata().is_ok_and(|found| !found.is_file() || found.len() > MAX_FILE) {
        return Err(format!("cannot read {path:?}: expected a regular file of {} MiB at most", MAX_FILE >> 20));
    }
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| format!("{path:?} holds no certificates; expected PEM"))
}

impl Files<'_> {
    pub fn is_any_given(&self) -> bool {
        self.ca_file.or(self.cert_file).or(self.key_file).is_some()
    }

    /// Reads the files. Without `ca_file`, the system's authorities are trusted.
    pub fn load(&self) -> Result<Arc<ClientConfig>, String> {
        if self.cert_file.is_some() != self.key_file.is_some() {
            return Err("`cert_file` and `key_file` go together; give both or neither".into());
        }
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but is far smaller to build than aws-lc")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let trusted = self.ca_file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        let chains = chains.map_err(|_| match self.ca_file {
            Some(path) => format!("{path:?} holds no certificates that can be read; expected X.509 in PEM"),
            None => "the system trusts no certificate authority; install ca-certificates, or set `ca_file`".into(),
        })?;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("cannot set up TLS: {error}"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { chains, trusted }));
        let Some((cert_file, key_file)) = self.cert_file.zip(self.key_file) else {
            return Ok(builder.with_no_client_auth().into());
        };
        let chain = certificates(cert_file)?;
        let key = PrivateKeyDer::from_pem_slice(&read(key_file)?)
            .map_err(|_| format!("{key_file:?} holds no private key; expected PEM without a passphrase"))?;
        let config = builder.with_client_auth_cert(chain, key);
        config.map(Arc::new).map_err(|error| format!("cannot use {key_file:?} as the key of {cert_file:?}: {error}"))
    }
}

/// The name that the certificate of `host` must bear. An IPv6 address may be in brackets.
pub fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let bare = host.trim_start_matches('[').trim_end_matches(']');
    ServerName::try_from(bare.to_owned())
        .map_err(|_| format!("no certificate can name {host:?}; expected a host's name or an IP address"))
}

/// The usual checks, but a server may present the very certificate that is trusted.
///
/// `openssl req -x509` marks a self-signed certificate as an authority, and webpki refuses an
/// authority's certificate from a server.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

fn webpki_error(error: &Error) -> Option<&webpki::Error> {
    match error {
        Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    }
}

fn is_authority_as_server(error: &Error) -> bool {
    matches!(webpki_error(error), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.chains.verify_server_cert(presented, intermediates, name, ocsp, now) {
            // webpki has checked the dates before it finds this fault, but not yet the name.
            Err(error) if is_authority_as_server(&error) && self.trusted.iter().any(|known| known == presented) => {
                verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, presented, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, presented, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

/// The cause and the way out, if `error` comes from TLS.
pub fn explain(error: &io::Error) -> Option<Failure> {
    use AlertDescription::{AccessDenied, BadCertificate, CertificateRequired, HandshakeFailure, UnknownCA};
    use CertificateError::{BadSignature, ExpiredContext, NotValidForNameContext, NotValidYetContext, UnknownIssuer};

    let error: &Error = error.get_ref()?.downcast_ref()?;
    if is_authority_as_server(error) {
        return Some(Failure::new(
            "the server's certificate is self-signed or an authority's; to trust it, put it in `ca_file`",
        ));
    }
    let remedy = match error {
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => "; put the authority that signed it in `ca_file`",
        Error::InvalidCertificate(NotValidForNameContext { .. }) => {
            "; connect by a name in its subjectAltName, or issue it anew with this one there"
        }
        Error::InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => "; renew it, or set the clock",
        Error::AlertReceived(AccessDenied | BadCertificate | CertificateRequired | HandshakeFailure | UnknownCA) => {
            "; see whether the server wants a client certificate, and trusts the one in `cert_file`"
        }
        Error::InvalidMessage(_) => "; see whether that port speaks TLS",
        _ if matches!(webpki_error(error), Some(webpki::Error::UnsupportedCertVersion)) => {
            "; issue it anew as X.509 version 3, with a subjectAltName"
        }
        _ => "",
    };
    Some(Failure::new(format_args!("{error}{remedy}")))
}
