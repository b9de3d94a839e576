//! Connecting: credentials, TLS, and what the server must offer.

use crate::broker::backend::{Result, StorageError};
use crate::broker::router::Router;
use crate::broker::settings::NatsSettings;
use crate::broker::support::backoff;
use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

const OLDEST_SERVER: (i64, i64) = (2, 10);

async fn options(settings: &NatsSettings, address: &ServerAddr, router: &Arc<Router>) -> Result<ConnectOptions> {
    let router = router.clone();
    let mut options = ConnectOptions::new()
        .name(crate::broker::support::web::USER_AGENT)
        .max_reconnects(None)
        .ping_interval(Duration::from_secs(10))
        .reconnect_delay_callback(|attempts| {
            backoff(Duration::from_millis(25), attempts as u32, Duration::from_secs(2))
        })
        .event_callback(move |event| {
            match event {
                Event::SlowConsumer(_) => super::plain::count_dropped(&router),
                Event::Connected => tracing::info!("connected to NATS"),
                Event::ClientError(error) => tracing::debug!("NATS: {error}"),
                other => tracing::warn!("NATS: {other}"),
            }
            async {}
        });
    if let Some(path) = &settings.nats_creds {
        options = options
            .credentials_file(path)
            .await
            .map_err(|error| StorageError::misconfigured(format!("{}: {error}", path.display())))?;
    }
    let user = settings.nats_user.as_deref().or(address.username());
    let password = settings.nats_password.as_deref().or(address.password());
    options = match (user, password, &settings.nats_token, &settings.nats_nkey) {
        (_, _, Some(token), _) => options.token(token.clone()),
        (_, _, _, Some(seed)) => options.nkey(seed.clone()),
        (Some(user), Some(password), ..) => options.user_and_password(user.into(), password.into()),
        (Some(token), None, ..) if settings.nats_user.is_none() => options.token(token.into()),
        (None, None, ..) => options,
        _ => return Err(StorageError::misconfigured("--nats-user and --nats-password go together")),
    };
    // The client reads them only when it connects, and then does not say which one it lacks.
    for path in [&settings.nats_tls_ca, &settings.nats_tls_cert, &settings.nats_tls_key].into_iter().flatten() {
        std::fs::File::open(path)
            .map_err(|error| StorageError::misconfigured(format!("{}: {error}", path.display())))?;
    }
    if let Some(path) = &settings.nats_tls_ca {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    match (&settings.nats_tls_cert, &settings.nats_tls_key) {
        (Some(certificate), Some(key)) => {
            Ok(options.add_client_certificate(certificate.clone(), key.clone()).require_tls(true))
        }
        (None, None) => Ok(options),
        _ => Err(StorageError::misconfigured("--nats-tls-cert and --nats-tls-key go together")),
    }
}

/// A server that is not there yet is worth waiting for, and one that refuses is not.
fn classify(error: ConnectError) -> StorageError {
    let inner = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref());
    if let Some(refusal) = inner.and_then(|inner| inner.downcast_ref::<async_nats::rustls::Error>()) {
        let advice = "check --nats-tls-ca, --nats-tls-cert and --nats-tls-key";
        return StorageError::misconfigured(format!("cannot connect to NATS: TLS error: {refusal}; {advice}"));
    }
    if matches!(error.kind(), ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns) {
        return StorageError::unavailable(error);
    }
    // The client's advice names its own functions, which an operator cannot call.
    let text = error.to_string().replace("require_tls(true)", "a --nats-tls option");
    let text = text.split("; ").filter(|part| !part.contains("()")).collect::<Vec<_>>().join("; ");
    StorageError::misconfigured(format!("cannot connect to NATS: {text}"))
}

pub(super) async fn connect(settings: &NatsSettings, router: &Arc<Router>) -> Result<Client> {
    let addresses = settings
        .nats
        .as_deref()
        .unwrap_or_default()
        .split(',')
        .map(|url| url.trim().parse())
        .collect::<std::io::Result<Vec<ServerAddr>>>();
    let addresses =
        addresses.map_err(|_| StorageError::misconfigured("--nats takes URLs such as nats://127.0.0.1:4222"))?;
    let client = options(settings, &addresses[0], router).await?.connect(addresses).await.map_err(classify)?;
    let server = client.server_info();
    let (major, minor) = OLDEST_SERVER;
    if !client.is_server_compatible(major, minor, 0) {
        return Err(StorageError::misconfigured(format!(
            "this nats-server is version {}, which is too old: twigcast needs {major}.{minor} or newer",
            server.version
        )));
    }
    Ok(client)
}
