//! A reload: reading the config and the files that it names again, and putting them in force.

use super::access::Rules;
use super::bridges::Plans;
use super::http::{Api, Certificate, Tls};
use super::router::RestrictionTable;
use super::settings::{Config, Secret, Settings};
use super::sources::feeds::{self, Feed};
use super::subscriptions;
use super::support::{Fatal, blocking, stable_hash, supervisor, time};
use crate::subscription::Defaults;
use crate::{Filter, lock};
use std::net::IpAddr;
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot, watch};

/// Gives the options as they now are, from the command line, the environment and the config.
pub(crate) type Reread = Arc<dyn Fn() -> Result<Config, Fatal> + Send + Sync>;

/// All that a reload can change, read and checked. A start begins with the same.
pub(super) struct Loaded {
    pub files: Option<Filter>,
    pub feeds: Vec<Arc<Feed>>,
    /// Changes whenever the feeds may have.
    pub feeds_mark: u64,
    pub plans: Plans,
    pub rules: Rules,
    pub restrictions: RestrictionTable,
    pub certificate: Option<Certificate>,
}

impl Loaded {
    pub fn read(config: &Config, address: IpAddr) -> Result<Loaded, Fatal> {
        Loaded::with_files(config, address, subscriptions::from_files(config)?)
    }

    fn with_files(config: &Config, address: IpAddr, files: Option<Filter>) -> Result<Loaded, Fatal> {
        let Config { settings, tables, .. } = config;
        let lists = settings.opml.iter().map(|path| std::fs::read(path).map(|list| stable_hash(&list)).ok());
        let headers: Vec<_> = tables.feed.iter().map(|feed| Secret::read_headers(&feed.headers)).collect();
        let feeds = (&tables.feed_text, headers, &tables.namespaces, settings.feed_interval, lists.collect::<Vec<_>>());
        Ok(Loaded {
            files,
            feeds: Feed::all(config)?,
            feeds_mark: stable_hash(format!("{feeds:?}").as_bytes()),
            plans: Plans::of(config)?,
            rules: Rules::new(settings, address)?,
            restrictions: RestrictionTable::of(config)?,
            certificate: Certificate::read(settings)?,
        })
    }
}

/// Checks all of a config but its subscriptions, as far as that takes no other server.
pub(crate) fn check(config: &Config) -> Result<(), Fatal> {
    let address = config.settings.listen.parse::<std::net::SocketAddr>().map_or([127, 0, 0, 1].into(), |it| it.ip());
    super::support::web::prepare_tls();
    super::router::Router::check(&config.settings)?;
    Loaded::with_files(config, address, None)?;
    Ok(super::subscribers::Subscribers::check_tables(&config.tables.subscriber).map(drop)?)
}

pub(super) struct Reloader {
    pub api: Arc<Api>,
    pub reread: Reread,
    pub tls: Tls,
    pub address: IpAddr,
    pub feeds_mark: u64,
}

/// The running config with those parts of the new one that a reload changes.
fn merged(running: &Config, new: Config) -> Config {
    let given = new.settings.clone();
    let settings = Settings {
        subscriptions: given.subscriptions,
        token: given.token,
        token_file: given.token_file,
        restrict: given.restrict,
        allow_origin: given.allow_origin,
        allowed_host: given.allowed_host,
        tls_cert: given.tls_cert,
        tls_key: given.tls_key,
        budget_steps: given.budget_steps,
        budget_busy_steps: given.budget_busy_steps,
        budget_selection: given.budget_selection,
        budget_memory: given.budget_memory,
        opml: given.opml,
        feed_interval: given.feed_interval,
        ..running.settings.clone()
    };
    let limits = running.limits.clone();
    let defaults = Defaults { variables: new.defaults.variables.clone(), ..running.defaults.clone() };
    if (&settings, &limits, &defaults) != (&new.settings, &new.limits, &new.defaults) {
        tracing::warn!("the config has changed options that only a restart puts in force");
    }
    Config { settings, tables: new.tables, limits, defaults }
}

impl Reloader {
    /// Reloads for each SIGHUP and for each request, one at a time.
    pub async fn keep_reloading(
        mut self,
        mut signals: watch::Receiver<()>,
        mut requests: mpsc::Receiver<oneshot::Sender<Result<(), String>>>,
    ) {
        loop {
            let reply = tokio::select! {
                Ok(()) = signals.changed() => None,
                reply = requests.recv() => reply,
            };
            supervisor::tell_reloading();
            let outcome = self.reload().await;
            supervisor::tell_ready();
            *lock(&self.api.failed_reload) = outcome.clone().err().map(|error| (time::now(), error));
            if let Err(error) = &outcome {
                tracing::error!("{error}");
                self.api.router.metrics.count_error("reload");
            }
            drop(reply.map(|reply| reply.send(outcome)));
        }
    }

    async fn reload(&mut self) -> Result<(), String> {
        let api = self.api.clone();
        let checked = async {
            let (running, reread, address) = (api.config.clone(), self.reread.clone(), self.address);
            let read = move || {
                let config = Arc::new(merged(&running, reread()?));
                Loaded::read(&config, address).map(|loaded| (config, loaded))
            };
            let (config, loaded) = blocking(read).await??;
            api.access.check_successor(&loaded.rules)?;
            self.tls.check_successor(loaded.certificate.as_ref())?;
            if let Some(files) = &loaded.files {
                api.subscriptions.check_files(files.clone()).await?;
            }
            let webhooks = super::subscribers::Subscribers::check_tables(&config.tables.subscriber)?;
            Ok::<_, Fatal>((config, loaded, webhooks))
        };
        let (config, loaded, webhooks) =
            checked.await.map_err(|error| format!("the files were not reloaded, and all stays as it was: {error}"))?;

        // These come first, so that a token can be withdrawn while the back end is away.
        api.router.restrictions.replace(loaded.restrictions);
        api.access.replace(loaded.rules);
        api.router.budgets.set(&config.settings);
        self.tls.replace(loaded.certificate);
        let feeds = loaded.feeds.len();
        if std::mem::replace(&mut self.feeds_mark, loaded.feeds_mark) != loaded.feeds_mark {
            let metrics = &api.router.metrics;
            api.sources.stop(|source| source.kind() == feeds::KIND).await;
            metrics.feeds_failing.reset();
            api.sources.start(feeds::pollers(loaded.feeds, &config, &api.outlets.records, metrics));
        }
        let subscriptions = loaded.files.as_ref().map_or(0, Filter::len);
        let stored = async {
            let lineup = api.bridges.prepare(loaded.plans, &config).await?;
            api.subscribers.install(webhooks).await?;
            if let Some(files) = loaded.files {
                api.subscriptions.install_files(files).await?;
            }
            Ok::<_, Fatal>(lineup)
        };
        let lineup = stored.await.map_err(|error| {
            format!("tokens, certificates and feeds were reloaded, but the old subscriptions and bridges stay in force: {error}")
        })?;
        api.bridges.run(lineup, &api.sources).await;
        let revision = api.router.revisions.of(&api.router.live.snapshot());
        tracing::info!(subscriptions, feeds, tokens = config.settings.token.len(), revision, "reloaded the files");
        Ok(())
    }
}
