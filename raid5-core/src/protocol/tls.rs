//! Mutual TLS 1.3 from one shared key.
//!
//! Every holder of the key derives the same Ed25519 pair. Each end presents the bare public key
//! (RFC 7250), signs the handshake with it, and accepts no other. So there is no certificate, no
//! name and no date to check. TLS signs the two roles differently, so a signature that is sent
//! back to its maker proves nothing.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{cipher_suite, sign};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName,
    Error, InvalidMessage, ServerConfig, SignatureScheme,
};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Key;
use super::wire::{AuthError, Stream};

/// rustls asks for 4 KiB at a time, which would each be a system call.
const READ_BUFFER: usize = 128 << 10;
/// How much is encrypted for one system call. It still fits a core's cache.
const WRITE_BUFFER: usize = 256 << 10;
/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410).
const PKCS8_HEADER: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[derive(Clone)]
pub struct Tls {
    key_id: String,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

fn has_aes_instructions() -> bool {
    cfg_select! {
        any(target_arch = "x86", target_arch = "x86_64") => { is_x86_feature_detected!("aes") }
        target_arch = "aarch64" => { std::arch::is_aarch64_feature_detected!("aes") }
        _ => { false }
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, as docs/security.md says")]
fn provider() -> Arc<CryptoProvider> {
    let mut cipher_suites =
        vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    if !has_aes_instructions() {
        cipher_suites.reverse();
    }
    Arc::new(CryptoProvider { cipher_suites, ..rustls::crypto::ring::default_provider() })
}

fn identity(key: &Key) -> Arc<CertifiedKey> {
    let pkcs8 = [PKCS8_HEADER, &key.derive("tls identity")].concat();
    let signer = sign::any_eddsa_type(&pkcs8.into()).expect("any 32 bytes are an Ed25519 seed");
    let public = signer.public_key().expect("an Ed25519 key has a public half").to_vec();
    Arc::new(CertifiedKey::new(vec![public.into()], signer))
}

impl Tls {
    pub fn new(key: &Key) -> Tls {
        let identity = identity(key);
        Tls::with(key.id(), identity.cert[0].clone(), identity)
    }

    fn with(key_id: String, trusted: CertificateDer<'static>, own: Arc<CertifiedKey>) -> Tls {
        let provider = provider();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(OneKey { trusted, algorithms });

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("the ciphers are those of TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                own.clone(),
            )));
        client.resumption = Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("the ciphers are those of TLS 1.3")
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        // AES is chosen only if both ends have instructions for it.
        server.ignore_client_order = !has_aes_instructions();

        Tls { key_id, connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }
    }

    pub fn key_id(&self) -> &str {
        &self.key_id
    }

    /// The peer's verdict on this end arrives with the first read.
    pub(super) async fn connect(&self, socket: TcpStream) -> io::Result<Stream> {
        // An address is not sent, and the verifier ignores it.
        let name = ServerName::from(socket.peer_addr()?.ip());
        let socket = BufReader::with_capacity(READ_BUFFER, socket);
        let handshake = self
            .connector
            .connect_with(name, socket, |tls| tls.set_buffer_limit(Some(WRITE_BUFFER)));
        Ok(Box::new(handshake.await?))
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        let socket = BufReader::with_capacity(READ_BUFFER, socket);
        let handshake =
            self.acceptor.accept_with(socket, |tls| tls.set_buffer_limit(Some(WRITE_BUFFER)));
        Ok(Box::new(handshake.await?))
    }

    /// Puts a failure of TLS into the user's terms.
    pub(super) fn explain(&self, error: io::Error) -> io::Error {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(
                Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure)
                | Error::AlertReceived(AlertDescription::AccessDenied),
            ) => AuthError::OtherKey(self.key_id.clone()).into(),
            Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)) => {
                AuthError::NoTls.into()
            }
            Some(cause) => AuthError::NoProof(cause.to_string()).into(),
            None => error,
        }
    }
}

/// Trusts one public key, in either role.
#[derive(Debug)]
struct OneKey {
    trusted: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl OneKey {
    fn check_key(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        if *presented == self.trusted {
            return Ok(());
        }
        Err(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(self.trusted.as_ref());
            rustls::crypto::verify_tls13_signature_with_raw_key(
                message,
                &key,
                signature,
                &self.algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for OneKey {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(presented).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for OneKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(presented).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the dialling end, and the accepting end, trust their peer.
    async fn verdicts(dialler: &Tls, listener: &Tls) -> (bool, bool) {
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("peer").unwrap();
        let (near, far) =
            tokio::join!(dialler.connector.connect(name, near), listener.acceptor.accept(far));
        (near.is_ok(), far.is_ok())
    }

    /// The real programs give up on a stranger first, so only here is each end's own check reached.
    #[tokio::test]
    async fn each_end_demands_a_signature_by_the_key() {
        let key = Key::generate().unwrap();
        let (holder, public) = (Tls::new(&key), identity(&key).cert.clone());
        assert_eq!(verdicts(&holder, &Tls::new(&key)).await, (true, true));

        let other = identity(&Key::generate().unwrap());
        for shown in [other.cert.clone(), public.clone(), Vec::new()] {
            let own = Arc::new(CertifiedKey::new(shown, other.key.clone()));
            let stranger = Tls::with(String::new(), public[0].clone(), own);
            assert_eq!(verdicts(&stranger, &holder).await, (true, false));
            assert!(!verdicts(&holder, &stranger).await.0);
        }
    }
}
