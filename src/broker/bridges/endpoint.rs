//! Where another broker is, and how to be let in.
//!
//! Passwords and certificates are read for each connection, so a renewed file needs no restart.

use super::PROTOCOLS;
use super::link::{Broken, Protocol, Result};
use crate::broker::settings::ServerSettings;
use crate::broker::support::{Fatal, FileError, blocking};
use percent_encoding::percent_decode_str;
use reqwest::Url;
use rustls_platform_verifier::BuilderVerifierExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

/// The longest that connecting, logging in and subscribing may take together.
const CONNECT_PATIENCE: Duration = Duration::from_secs(20);

/// After so long a silence the system asks whether the other side is still there.
const IDLE_BEFORE_PROBES: Duration = Duration::from_secs(30);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) type Socket = Box<dyn Stream>;

#[derive(Clone)]
enum Password {
    Given(String),
    File(PathBuf),
}

#[derive(Clone)]
struct TlsFiles {
    authority: Option<PathBuf>,
    /// A certificate chain and its key.
    identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub(in crate::broker) struct Endpoint {
    pub protocol: &'static dyn Protocol,
    /// The URL's scheme without the `s` for TLS.
    pub(super) scheme: &'static str,
    /// Without credentials.
    pub url: String,
    pub(super) host: String,
    pub(super) port: u16,
    /// The URL's path, which names a virtual host.
    pub(super) path: Option<String>,
    username: Option<String>,
    password: Option<Password>,
    tls: Option<TlsFiles>,
}

pub(super) struct Login {
    pub username: String,
    pub password: String,
}

fn decoded(part: &str) -> Option<String> {
    Some(percent_decode_str(part).decode_utf8_lossy().into_owned()).filter(|text| !text.is_empty())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = read.map_err(|error| FileError::new(path, error))?;
    if all.is_empty() { Err(FileError::new(path, "it holds no PEM certificate")) } else { Ok(all) }
}

impl TlsFiles {
    fn connector(&self) -> Result<TlsConnector, Fatal> {
        let builder = ClientConfig::builder_with_provider(crate::broker::support::web::cryptography().into())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.authority {
            None => builder.with_platform_verifier()?,
            Some(path) => {
                let mut roots = RootCertStore::empty();
                for certificate in certificates(path)? {
                    roots.add(certificate).map_err(|error| FileError::new(path, error))?;
                }
                builder.with_root_certificates(roots)
            }
        };
        let Some((chain, key)) = &self.identity else { return Ok(Arc::new(builder.with_no_client_auth()).into()) };
        let pem = std::fs::read(key).map_err(|error| FileError::new(key, error))?;
        // The parser's own error can quote the file.
        let secret = PrivateKeyDer::from_pem_slice(&pem)
            .map_err(|_| FileError::new(key, "it holds no PEM private key that is not encrypted"))?;
        let config = builder.with_client_auth_cert(certificates(chain)?, secret);
        Ok(Arc::new(config.map_err(|error| FileError::new(key, error))?).into())
    }
}

impl Endpoint {
    /// No error quotes the URL, which may hold a password.
    pub(super) fn new(table: &ServerSettings) -> Result<Endpoint, Fatal> {
        const ESCAPING: &str = "in a password, write / ? # and @ as %2F %3F %23 and %40";
        let url = Url::parse(&table.url).map_err(|error| format!("url: {error}; {ESCAPING}"))?;
        let is_tls = url.scheme().ends_with('s');
        let wanted = url.scheme().strip_suffix('s').unwrap_or(url.scheme());
        let Some(&(scheme, protocol)) = PROTOCOLS.iter().find(|known| known.0 == wanted) else {
            return Err(match wanted {
                "amqp" | "mqtt" | "stomp" => format!("this program was built without the feature {wanted}").into(),
                _ => {
                    "url must begin with mqtt://, amqp:// or stomp://, or tcp://; for TLS, add an s, as in mqtts".into()
                }
            });
        };
        if url.query().is_some() || url.fragment().is_some() || url.path().contains('@') {
            return Err(format!("url takes no parameters; {ESCAPING}").into());
        }
        let host = url.host_str().ok_or("url names no host")?;
        let port =
            url.port().or(protocol.ports().map(|ports| ports[usize::from(is_tls)])).ok_or("url names no port")?;

        let from_environment = |name: &String| {
            std::env::var(name).map_err(|_| "password_env names a variable that is not set, or is not text")
        };
        let given = [url.password().and_then(decoded), table.password.clone()];
        let given = given.into_iter().chain([table.password_env.as_ref().map(from_environment).transpose()?]);
        let mut passwords = given.flatten().map(Password::Given).chain(table.password_file.clone().map(Password::File));
        let password = passwords.next();
        if passwords.next().is_some() {
            return Err("give one password: in url, password, password_file or password_env".into());
        }
        let username = table.username.clone().or(decoded(url.username()));
        if password.is_some() && username.is_none() {
            return Err("a password needs a username".into());
        }
        if table.tls_cert.is_some() != table.tls_key.is_some() {
            return Err("tls_cert and tls_key go together".into());
        }
        if !is_tls && (table.tls_ca.is_some() || table.tls_cert.is_some()) {
            return Err(format!("tls_ca and tls_cert need a url that begins with {scheme}s://").into());
        }
        let identity = table.tls_cert.clone().zip(table.tls_key.clone());
        let endpoint = Endpoint {
            protocol,
            scheme,
            url: format!("{}://{host}:{port}{}", url.scheme(), url.path().trim_end_matches('/')),
            host: host.trim_matches(['[', ']']).to_ascii_lowercase(),
            port,
            path: url.path().strip_prefix('/').and_then(decoded),
            username,
            password,
            tls: is_tls.then(|| TlsFiles { authority: table.tls_ca.clone(), identity }),
        };
        endpoint.read_files().map(|_| endpoint)
    }

    fn read_files(&self) -> Result<(Option<Login>, Option<TlsConnector>), Fatal> {
        let password = match &self.password {
            None => String::new(),
            Some(Password::Given(password)) => password.clone(),
            Some(Password::File(path)) => {
                let text = std::fs::read_to_string(path).map_err(|error| FileError::new(path, error))?;
                text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into()
            }
        };
        let login = self.username.clone().map(|username| Login { username, password });
        let is_fit = |text: &String| text.len() <= usize::from(u16::MAX) && !text.contains(char::is_control);
        if login.as_ref().is_some_and(|login| !is_fit(&login.username) || !is_fit(&login.password)) {
            return Err("a username or a password must be one line of at most 65,535 bytes".into());
        }
        Ok((login, self.tls.as_ref().map(TlsFiles::connector).transpose()?))
    }

    pub(super) fn has_client_certificate(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.identity.is_some())
    }

    pub(super) async fn open(&self) -> Result<(Socket, Option<Login>)> {
        let own = self.clone();
        let (login, tls) = blocking(move || own.read_files()).await.map_err(Broken::new)?.map_err(Broken::new)?;
        let connected = TcpStream::connect((&*self.host, self.port)).await;
        let plain = connected.map_err(|error| Broken::new(format!("it cannot be reached: {error}")))?;
        plain.set_nodelay(true).map_err(Broken::new)?;
        let probes = socket2::TcpKeepalive::new().with_time(IDLE_BEFORE_PROBES).with_interval(IDLE_BEFORE_PROBES / 6);
        socket2::SockRef::from(&plain).set_tcp_keepalive(&probes).map_err(Broken::new)?;
        let Some(tls) = tls else { return Ok((Box::new(plain), login)) };
        let name = ServerName::try_from(self.host.clone()).map_err(Broken::new)?;
        let secured = tls.connect(name, plain).await.map_err(|error| Broken::new(format!("TLS failed: {error}")))?;
        Ok((Box::new(secured), login))
    }
}

/// Gives up on a connection that takes too long to make.
pub(super) async fn in_time<T>(connecting: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Broken::new(format!("no connection was made in {} s", CONNECT_PATIENCE.as_secs()));
    tokio::time::timeout(CONNECT_PATIENCE, connecting).await.map_err(late)?
}
