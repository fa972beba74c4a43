//! Mutual TLS 1.3 from one shared key.
//!
//! Every holder of the key derives the same Ed25519 pair. Each end presents the bare public key
//! (RFC 7250), signs the handshake with it, and accepts no other. So there is no certificate, no
//! name and no date to check. TLS signs the two roles differently, so a signature that is sent
//! back to its maker proves nothing.
//!
//! While the key is being changed, each end may hold several. The dialling end lists their ids as
//! its application protocols, and the other presents the first of its own that is listed. It names
//! that one as the authority that it accepts, so the dialling end presents it too. So they agree whenever they have a key in common.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::crypto::ring::{cipher_suite, sign};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{Acceptor, AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName,
    Error, InvalidMessage, ServerConfig, SignatureScheme,
};
use tokio::io::BufReader;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use super::Key;
use super::wire::{AuthError, Duplex, Stream};

/// rustls asks for 4 KiB at a time, which would each be a system call.
const READ_BUFFER: usize = 128 << 10;
/// How much is encrypted for one system call. It still fits a core's cache.
const WRITE_BUFFER: usize = 256 << 10;
/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410).
const PKCS8_HEADER: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    /// By the id of each key, in the order of the key file.
    acceptors: Arc<[(String, Arc<ServerConfig>)]>,
}

/// What follows from one key.
#[derive(Clone, Debug)]
struct Identity {
    key_id: String,
    /// The id again, as the name of an authority.
    authority: DistinguishedName,
    trusted: CertificateDer<'static>,
    own: Arc<CertifiedKey>,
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

fn identity(key: &Key) -> Identity {
    let pkcs8 = [PKCS8_HEADER, &key.derive("tls identity")].concat();
    let signer = sign::any_eddsa_type(&pkcs8.into()).expect("any 32 bytes are an Ed25519 seed");
    let public = signer.public_key().expect("an Ed25519 key has a public half").to_vec();
    let trusted = CertificateDer::from(public);
    let own = Arc::new(CertifiedKey::new(vec![trusted.clone()], signer));
    Identity {
        key_id: key.id(),
        authority: DistinguishedName::in_sequence(key.id().as_bytes()),
        trusted,
        own,
    }
}

fn acceptor(identity: &Identity) -> (String, Arc<ServerConfig>) {
    let mut server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the ciphers are those of TLS 1.3")
        .with_client_cert_verifier(KnownKeys::new(vec![identity.clone()]))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity.own.clone())));
    server.session_storage = Arc::new(NoServerSessionStorage {});
    server.send_tls13_tickets = 0;
    // AES is chosen only if both ends have instructions for it.
    server.ignore_client_order = !has_aes_instructions();
    (identity.key_id.clone(), Arc::new(server))
}

impl Tls {
    /// There is at least one key.
    pub fn new(keys: &[Key]) -> Tls {
        Tls::with(keys.iter().map(identity).collect())
    }

    fn with(identities: Vec<Identity>) -> Tls {
        let keys = KnownKeys::new(identities.clone());
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .expect("the ciphers are those of TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(keys.clone())
            .with_client_cert_resolver(keys);
        client.resumption = Resumption::disabled();
        client.alpn_protocols =
            identities.iter().map(|it| it.key_id.clone().into_bytes()).collect();
        Tls {
            connector: Arc::new(client).into(),
            acceptors: identities.iter().map(acceptor).collect(),
        }
    }

    /// As a message names them.
    pub fn key_ids(&self) -> String {
        Vec::from_iter(self.acceptors.iter().map(|(id, _)| id.as_str())).join(" or ")
    }

    /// The peer's verdict on this end arrives with the first read.
    pub(super) async fn connect(&self, socket: impl Duplex + 'static) -> io::Result<Stream> {
        // An address is not sent, and the verifier ignores it.
        let name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        let socket = BufReader::with_capacity(READ_BUFFER, socket);
        let handshake = self
            .connector
            .connect_with(name, socket, |tls| tls.set_buffer_limit(Some(WRITE_BUFFER)));
        Ok(Box::new(handshake.await?))
    }

    pub(super) async fn accept(&self, socket: impl Duplex + 'static) -> io::Result<Stream> {
        let socket = BufReader::with_capacity(READ_BUFFER, socket);
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let hello = start.client_hello();
        let is_listed = |(key_id, _): &&(String, _)| {
            hello.alpn().is_some_and(|mut ids| ids.any(|id| id == key_id.as_bytes()))
        };
        // raid5 0.1 lists none.
        let config = self.acceptors.iter().find(is_listed).unwrap_or(&self.acceptors[0]).1.clone();
        Ok(Box::new(
            start.into_stream_with(config, |tls| tls.set_buffer_limit(Some(WRITE_BUFFER))).await?,
        ))
    }

    /// Puts a failure of TLS into the user's terms.
    pub(super) fn explain(&self, error: io::Error) -> io::Error {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(
                Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure)
                | Error::AlertReceived(AlertDescription::AccessDenied),
            ) => AuthError::OtherKey(self.key_ids()).into(),
            Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)) => {
                AuthError::NoTls.into()
            }
            Some(cause) => AuthError::NoProof(cause.to_string()).into(),
            None => error,
        }
    }
}

/// Trusts some public keys, in either role.
#[derive(Debug)]
struct KnownKeys {
    identities: Vec<Identity>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl KnownKeys {
    fn new(identities: Vec<Identity>) -> Arc<KnownKeys> {
        Arc::new(KnownKeys { identities, algorithms: provider().signature_verification_algorithms })
    }

    /// Returns the key as this end knows it.
    fn check_key(&self, presented: &CertificateDer<'_>) -> Result<&[u8], Error> {
        let known = self.identities.iter().find(|it| it.trusted == *presented);
        Ok(&known.ok_or(CertificateError::ApplicationVerificationFailure)?.trusted)
    }
}

impl ResolvesClientCert for KnownKeys {
    /// raid5 0.1 names no authority.
    fn resolve(&self, authorities: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let named = self.identities.iter().find(|it| authorities.contains(&it.authority.as_ref()));
        Some(named.unwrap_or(&self.identities[0]).own.clone())
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }

    fn has_certs(&self) -> bool {
        true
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
            presented: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(self.check_key(presented)?);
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

impl ServerCertVerifier for KnownKeys {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(presented).map(|_| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for KnownKeys {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        std::slice::from_ref(&self.identities[0].authority)
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(presented).map(|_| ClientCertVerified::assertion())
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
        let (near, far) = tokio::join!(dialler.connector.connect(name, near), listener.accept(far));
        (near.is_ok(), far.is_ok())
    }

    #[tokio::test]
    async fn ends_agree_if_and_only_if_they_have_a_key_in_common() {
        let keys = [(); 3].map(|()| Key::generate().unwrap());
        let rings = [&[0][..], &[1], &[0, 1], &[1, 0], &[2, 1], &[2]];
        let tls = |ring: &[usize]| {
            Tls::new(&Vec::from_iter(ring.iter().map(|index| keys[*index].clone())))
        };
        for (near, far) in rings.iter().flat_map(|near| rings.map(|far| (near, far))) {
            let share = near.iter().any(|key| far.contains(key));
            assert_eq!(
                verdicts(&tls(near), &tls(far)).await,
                (share, share),
                "{near:?} to {far:?}"
            );
        }
    }

    /// The real programs give up on a stranger first, so only here is each end's own check reached.
    #[tokio::test]
    async fn each_end_demands_a_signature_by_the_key() {
        let key = Key::generate().unwrap();
        let (holder, public) = (Tls::new(std::slice::from_ref(&key)), identity(&key));
        assert_eq!(verdicts(&holder, &Tls::new(&[key])).await, (true, true));

        let other = identity(&Key::generate().unwrap()).own;
        for shown in [other.cert.clone(), public.own.cert.clone(), Vec::new()] {
            let own = Arc::new(CertifiedKey::new(shown, other.key.clone()));
            let stranger = Tls::with(vec![Identity { own, ..public.clone() }]);
            assert_eq!(verdicts(&stranger, &holder).await, (true, false));
            assert!(!verdicts(&holder, &stranger).await.0);
        }
    }
}
