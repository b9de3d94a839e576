//! Starting, reloading and draining.

use super::access::Access;
use super::archive::Archive;
use super::backend::Backend;
use super::embedded::Embedded;
use super::feeds::Feed;
use super::http::{self, Listener};
use super::outbound::{Outbound, is_private};
use super::router::Router;
use super::settings::Config;
use super::{Broker, blocking, nats, subscriptions};
use crate::Filter;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The longest that each stage of the drain may take.
const DRAIN_STAGE: Duration = Duration::from_secs(8);

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Runs the broker until it is told to stop.
pub(crate) fn serve(config: Config) -> Result<(), Error> {
    let level: tracing::Level = config.settings.log.parse().map_err(|_| "--log takes error, warn, info or debug")?;
    // Libraries are held to errors: at their finer levels they may print credentials.
    let log = tracing_subscriber::fmt()
        .with_env_filter(format!("error,twigcast={level}"))
        .with_target(false)
        .log_internal_errors(false);
    log.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).try_init()?;
    crate::web::prepare_tls();
    allow_many_files();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(64)
        .thread_stack_size(8 << 20)
        .build()?;
    let served = runtime.block_on(run(Arc::new(config)));
    runtime.shutdown_background();
    served
}

/// Each connection is a file, and the usual soft limit is 1024.
fn allow_many_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        // If it cannot be raised, accepting will say so when it matters.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    }
}

async fn run(config: Arc<Config>) -> Result<(), Error> {
    let (stopping, reloads) = watch_signals()?;
    let (files, feeds) = (subscriptions::from_files(&config)?, Feed::all(&config)?);
    let address = Listener::resolve(&config.settings).await?;
    let access = Access::new(&config.settings, address.ip())?;
    let (listener, router) = (Listener::bind(address, &config.settings)?, Router::start(&config)?);
    // A broker that cannot have its data folder never answers a probe.
    let embedded = config
        .settings
        .nats
        .nats
        .is_none()
        .then(|| tokio::task::block_in_place(|| Embedded::open(&config, router.clone())))
        .transpose()?;
    let (url, (app, apps)) = (listener.url()?, watch::channel(None));
    let listening = tokio::spawn(listener.serve(apps, stopping.clone()));

    let start = async {
        let (backend, nats): (Arc<dyn Backend>, _) = match embedded {
            Some(embedded) => (Arc::new(embedded), None),
            None => {
                nats::Nats::connect(&config, &router, &stopping).await.map(|nats| (nats.clone() as _, Some(nats)))?
            }
        };
        let settings = &config.settings;
        let (archive, writer) = settings.store.then(|| Archive::open(&config, &*backend)).transpose()?.unzip();
        let outbound =
            Outbound::new(settings.request_timeout, if settings.allow_private_urls { |_| false } else { is_private })?;
        let ((owner_changes, webhooks_changed), config, stopping) =
            (Default::default(), config.clone(), stopping.clone());
        let broker = Arc::new(Broker {
            config,
            access,
            router,
            backend,
            archive,
            outbound,
            feeds,
            stopping,
            owner_changes,
            webhooks_changed,
        });
        if let Some(files) = files {
            broker.install_files(files).await?;
        }
        broker.install_subscribers().await?;
        if let Some(writer) = writer {
            tokio::spawn(broker.clone().keep_archiving(writer));
        }
        if let Some(nats) = nats {
            nats.start(broker.clone()).await?;
        }
        Ok::<_, Error>(broker)
    };
    let Some(broker) = stopping.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
    let outlets = TaskTracker::new();
    outlets.spawn(broker.clone().keep_webhooks());
    outlets.spawn(broker.clone().keep_polling());
    app.send_replace(Some(http::app(broker.clone())));
    tracing::info!(
        subscriptions = broker.router.live.snapshot().len(),
        feeds = broker.feeds.len(),
        "listening on {url}"
    );

    stopping.run_until_cancelled(keep_reloading(&broker, reloads)).await;
    tracing::info!("draining");
    outlets.close();
    let _ = timeout(DRAIN_STAGE, async { tokio::join!(listening, outlets.wait(), broker.backend.drain()) }).await;
    if let (Some(archive), Ok(Ok(head))) = (&broker.archive, timeout(DRAIN_STAGE, broker.backend.head()).await) {
        // What it does not reach now, it archives after the next start.
        let _ = archive.reach(head, DRAIN_STAGE).await;
    }
    let _ = timeout(DRAIN_STAGE, broker.backend.close()).await;
    tracing::info!("stopped");
    Ok(())
}

async fn keep_reloading(broker: &Broker, mut reloads: watch::Receiver<()>) {
    while reloads.changed().await.is_ok() {
        let config = broker.config.clone();
        let reload = async {
            let files = blocking(move || subscriptions::from_files(&config)).await??;
            let count = files.as_ref().map_or(0, Filter::len);
            match files {
                Some(files) => broker.install_files(files).await.map(|()| count),
                None => Ok(count),
            }
        };
        match reload.await {
            Ok(subscriptions) => {
                tracing::info!(subscriptions, "reloaded the files' subscriptions; other settings need a restart")
            }
            Err(problem) => {
                tracing::error!("the files were not reloaded, and the old subscriptions stay in force: {problem}");
                broker.router.metrics.count_error("reload");
            }
        }
    }
}

/// What is cancelled on SIGTERM or Ctrl-C, and what changes on SIGHUP.
fn watch_signals() -> std::io::Result<(CancellationToken, watch::Receiver<()>)> {
    let (stopping, (reload, reloads)) = (CancellationToken::new(), watch::channel(()));
    let stop = stopping.clone();
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt, mut hangup) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
        // Handled, a file that grows past its limit fails the write instead of ending the process.
        let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => stop.cancel(),
                    _ = interrupt.recv() => stop.cancel(),
                    _ = hangup.recv() => reload.send_replace(()),
                }
            }
        });
    }
    #[cfg(not(unix))]
    tokio::spawn(async move {
        let _ = tokio::signal::ctrl_c().await;
        stop.cancel();
        drop(reload);
    });
    Ok((stopping, reloads))
}
