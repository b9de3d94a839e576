//! Starting and draining.

use super::access::Access;
use super::archive::Archive;
use super::backend::Backend;
use super::backend::nats::Nats;
use super::backend::sqlite::Embedded;
use super::bridges::Plans;
use super::bridging::Bridges;
use super::budgets::{self, Notices};
use super::http::{self, Api, Listener, Tls};
use super::outbound::{Outbound, is_private};
use super::reload::{Loaded, Reloader, Reread};
use super::router::Router;
use super::settings::Config;
use super::sources::feeds::{self, Feed};
use super::sources::{Intake, Sources};
use super::subscribers::{Subscribers, webhooks};
use super::subscriptions::Subscriptions;
use super::support::{Fatal, supervisor};
use super::turns::Turns;
use super::{nats_api, outlets};
use crate::Filter;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The longest that each stage of the drain may take.
const DRAIN_STAGE: Duration = Duration::from_secs(8);

/// Runs the broker until it is told to stop.
pub(crate) fn serve(reread: Reread) -> Result<(), Fatal> {
    let config = reread()?;
    let level: tracing::Level = config.settings.log.parse()?;
    // Libraries are held to errors: at their finer levels they may print credentials. The bridges
    // report lapin's errors themselves, and not again at each try.
    let log = tracing_subscriber::fmt()
        .with_env_filter(format!("error,lapin=off,twigcast={level}"))
        .with_target(false)
        .log_internal_errors(false);
    match &*config.settings.log_format {
        "json" => log.json().flatten_event(true).with_writer(std::io::stderr).try_init()?,
        _ => log.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).try_init()?,
    }
    crate::broker::support::web::prepare_tls();
    allow_many_files();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(64)
        .thread_stack_size(8 << 20)
        .build()?;
    let served = runtime.block_on(run(Arc::new(config), reread));
    runtime.shutdown_background();
    served
}

/// Raises the limit on open files. Each connection counts as one, and the usual soft limit is 1024.
fn allow_many_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        // If the limit cannot be raised, the listener logs a warning once it is reached.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    }
}

async fn run(config: Arc<Config>, reread: Reread) -> Result<(), Fatal> {
    let settings = &config.settings;
    let (stopping, reloads) = watch_signals()?;
    // These checks come first, so that a broker which fails one never answers a probe.
    let address = Listener::resolve(settings).await?;
    let Loaded { files, feeds, feeds_mark, plans, rules, restrictions, certificate } =
        Loaded::read(&config, address.ip())?;
    let feed_count = feeds.len();
    let tls = Tls::default();
    tls.replace(certificate);
    let listener = Listener::bind(address, tls.clone(), settings)?;
    let router = Router::start(&config)?;
    router.restrictions.replace(restrictions);
    let is_forbidden = if settings.allow_private_urls { |_| false } else { is_private };
    let outbound = Arc::new(Outbound::new(settings.request_timeout, is_forbidden)?);
    let embedded = match settings.nats.nats {
        None => Some(tokio::task::block_in_place(|| Embedded::open(settings, router.clone()))?),
        Some(_) => None,
    };
    let url = listener.url()?;
    let (app, apps) = watch::channel(None);
    let tasks = TaskTracker::new();
    tasks.spawn(listener.serve(apps, stopping.clone()));

    let access = Access::new(rules);
    let (asking, requests) = mpsc::channel(1);
    let prepared =
        Prepared { config: config.clone(), reloads: asking, files, feeds, plans, access, router, outbound, embedded };
    let Some(api) = stopping.run_until_cancelled(prepared.start(&tasks, &stopping)).await.transpose()? else {
        return Ok(());
    };
    app.send_replace(Some(http::app(api.clone())));
    tracing::info!(subscriptions = api.router.live.snapshot().len(), feeds = feed_count, "listening on {url}");

    supervisor::tell_ready();
    tokio::spawn(supervisor::keep_reassuring());
    let reloader = Reloader { api: api.clone(), reread, tls, address: address.ip(), feeds_mark };
    stopping.run_until_cancelled(reloader.keep_reloading(reloads, requests)).await;
    drain(&api, &tasks).await;
    Ok(())
}

/// What is made from the settings alone, without waiting for another server.
struct Prepared {
    config: Arc<Config>,
    reloads: mpsc::Sender<oneshot::Sender<Result<(), String>>>,
    files: Option<Filter>,
    feeds: Vec<Arc<Feed>>,
    plans: Plans,
    access: Access,
    router: Arc<Router>,
    outbound: Arc<Outbound>,
    /// `None` on NATS.
    embedded: Option<Embedded>,
}

impl Prepared {
    /// Gives each part of the broker what it needs, and sets it going. The drain waits for `tasks`.
    async fn start(self, tasks: &TaskTracker, stopping: &CancellationToken) -> Result<Arc<Api>, Fatal> {
        let Prepared { config, reloads, files, feeds, plans, access, router, outbound, embedded } = self;
        let settings = &config.settings;
        let metrics = router.metrics.clone();
        let (backend, nats) = match embedded {
            Some(embedded) => (Backend::of(Arc::new(embedded)), None),
            None => {
                let nats = Nats::connect(&config, &router, stopping).await?;
                (Backend::of(nats.clone()), Some(nats))
            }
        };
        let (archive, writer) = match settings.store {
            true => Some(Archive::open(settings, backend.log.clone(), metrics.clone()).await?).unzip(),
            false => (None, None),
        };
        let subscriptions =
            Arc::new(Subscriptions::new(&config, router.clone(), &backend, archive.clone(), stopping.clone()));
        let Backend { log, records, service, subscriptions: store } = backend;
        let notices = Arc::new(Notices::new(records.clone()));
        let outlets = outlets::Context {
            log: log.clone(),
            records: records.clone(),
            metrics: metrics.clone(),
            restrictions: router.restrictions.clone(),
            board: Arc::default(),
            stopping: stopping.clone(),
        };
        let subscribers = Arc::new(Subscribers::new(outlets.clone(), outbound.clone(), settings.webhook_retry));
        let pollers = feeds::pollers(feeds, &config, &records, &metrics);
        let intake = Intake::new(router.clone(), log.clone(), outbound.clone());
        let bridges = Bridges::new(outlets.clone(), intake.clone(), tasks.clone());
        let lineup = bridges.prepare(plans, &config).await?;
        let sources = Sources::new(intake, records, stopping.clone(), tasks.clone());

        // The subscriptions are in force before any document is taken.
        if let Some(files) = files {
            subscriptions.install_files(files).await?;
        }
        subscribers.install(Subscribers::check_tables(&config.tables.subscriber)?).await?;
        if let Some((archive, writer)) = archive.clone().zip(writer) {
            tokio::spawn(archive.keep_archiving(writer, router.clone()));
        }
        tokio::spawn(budgets::keep_order(router.clone(), store, log.clone(), notices.clone()));
        if let Err(error) = subscriptions.read_times().await {
            tracing::warn!("when the subscriptions last matched is read once it is asked for: {error}");
        }
        tokio::spawn(subscriptions.clone().keep_up());
        tokio::spawn(budgets::keep_auditing(router.clone()));
        if let Some(nats) = nats {
            let requests = nats.clone().start().await?;
            tasks.spawn(nats_api::serve(requests, subscriptions.clone(), metrics.clone(), stopping.clone()));
            sources.start(vec![Arc::new(nats)]);
        }
        tasks.spawn(webhooks::keep_running(outlets.clone(), subscribers.clone(), outbound));
        sources.start(pollers);
        bridges.run(lineup, &sources).await;
        let stopping = stopping.clone();
        Ok(Arc::new(Api {
            config,
            access,
            router,
            log,
            service,
            subscriptions,
            subscribers,
            sources,
            bridges,
            outlets,
            archive,
            notices,
            uploads: Turns::new(4),
            searches: Turns::new(1),
            idle_matchers: Default::default(),
            reloads,
            failed_reload: Default::default(),
            stopping,
        }))
    }
}

async fn drain(api: &Api, tasks: &TaskTracker) {
    tracing::info!("draining");
    supervisor::tell_stopping();
    tasks.close();
    let _ = timeout(DRAIN_STAGE, async { tokio::join!(tasks.wait(), api.service.drain()) }).await;
    if let (Some(archive), Ok(Ok(head))) = (&api.archive, timeout(DRAIN_STAGE, api.log.head()).await) {
        // Entries that are not archived in time are archived after the next start.
        let _ = archive.reach(head.position, DRAIN_STAGE).await;
    }
    let _ = timeout(DRAIN_STAGE / 4, api.subscriptions.save_times()).await;
    let _ = timeout(DRAIN_STAGE, api.service.close()).await;
    tracing::info!("stopped");
}

/// A token that is cancelled on SIGTERM or Ctrl-C, and a channel that changes on SIGHUP.
fn watch_signals() -> std::io::Result<(CancellationToken, watch::Receiver<()>)> {
    let stopping = CancellationToken::new();
    let (reload, reloads) = watch::channel(());
    let stop = stopping.clone();
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        // With a handler for SIGXFSZ, a write past the limit on file size fails instead of ending the process.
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
