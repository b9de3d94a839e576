//! Size limits for the streams, so that none can take the storage that the others need.
//!
//! A document leaves the input only once its deliveries are stored. If a backlog could fill the
//! account or the server, nothing would ever leave again.

use super::api::ApiError;
use super::stream::Stream;
use crate::broker::backend::{Result, StorageError};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::stream::{Config, Info};

/// Marks a stream whose limit a worker has chosen once. After that it is the operator's to change.
const SIZED: &str = "twigcast.sized";
const SMALLEST: i64 = 128 << 10;
/// The most that a stream of version 0.1.0 is given. It had no limit, and may be meant for a long backlog.
const LARGEST: i64 = 1 << 40;

pub(super) enum Size {
    /// The option that asks for it, and its value.
    Exactly(&'static str, usize),
    /// This much, but at most half of the storage that no other stream has reserved.
    UpTo(u64),
    /// No limit, unless the account demands one. Then as `UpTo`.
    IfRequired(u64),
}

/// The server does not tell how much of its storage is unreserved, so ever smaller limits are tried,
/// from twice the wanted one down. Returns the one that was granted.
async fn reserve<F>(wanted: i64, least: i64, attempt: impl Fn(i64) -> F) -> Result<i64, ApiError>
where
    F: Future<Output = Result<(), ApiError>>,
{
    let mut bytes = 2 * wanted;
    loop {
        match attempt(bytes).await {
            Err(error) if error.lacks_storage() && bytes / 2 >= least => bytes /= 2,
            granted => return granted.map(|()| bytes),
        }
    }
}

async fn set_limit(stream: &Stream, bytes: i64) -> Result<(), ApiError> {
    let edited = stream.edit(|config| {
        config["max_bytes"] = bytes.into();
        config["metadata"][SIZED] = "true".into();
    });
    edited.await
}

/// The stream as it is, after creating it from `config` if there is none.
pub(super) async fn ensure(stream: &Stream, config: Config, size: Size) -> Result<Info> {
    if let Some(info) = stream.info_if_any().await? {
        return Ok(info);
    }
    let mut config = Config { name: stream.name.clone(), ..config };
    config.metadata.insert(SIZED.into(), "true".into());
    let create = |max_bytes| {
        let config = Config { max_bytes, ..config.clone() };
        async move {
            match stream.create(&config).await {
                // With none named, the server takes the longest that it allows.
                Err(error) if error.to_string().contains("duplicates window can not be larger") => {
                    tracing::warn!(
                        "the stream {} gets a shorter window than --nats-duplicate-window: {error}",
                        stream.name
                    );
                    stream.create(&Config { duplicate_window: Default::default(), ..config }).await
                }
                created => created,
            }
        }
    };
    let share = |wanted: u64| async move {
        let granted = reserve(wanted as i64, SMALLEST, create).await?;
        if let Err(error) = set_limit(stream, granted / 2).await {
            tracing::warn!("the stream {} keeps a limit of {granted} bytes, twice its share: {error}", stream.name);
        }
        Ok(())
    };
    let created = match size {
        Size::Exactly(_, bytes) => create(bytes.try_into().unwrap_or(-1)).await,
        Size::UpTo(wanted) => share(wanted).await,
        Size::IfRequired(wanted) => match create(-1).await {
            Err(error) if error.is(ErrorCode::STREAM_MAX_BYTES_REQUIRED) => share(wanted).await,
            created => created,
        },
    };
    let what = format!("cannot create the stream {}", stream.name);
    match created {
        Ok(()) => stream.info().await,
        Err(error) if error.lacks_storage() => {
            let option = if let Size::Exactly(option, _) = size { option } else { "--retention-size" };
            Err(StorageError::misconfigured(format!("{what}: {error}; lower {option}, or give JetStream more storage")))
        }
        Err(error) => Err(error.during(what)),
    }
}

/// Gives a stream that version 0.1.0 made without a limit half of the unreserved storage, divided by `parts`.
pub(super) async fn limit_if_never_sized(stream: &Stream, info: &Info, parts: i64) {
    if info.config.max_bytes > 0 || info.config.metadata.contains_key(SIZED) {
        return;
    }
    // A limit below what the stream holds would drop messages, so it stays at twice that or more.
    let least = (4 * parts * info.state.bytes as i64).max(SMALLEST);
    let limited = async {
        let share = reserve(LARGEST.max(least), least, |bytes| set_limit(stream, bytes)).await? / (2 * parts);
        set_limit(stream, share).await.map(|()| share)
    };
    match limited.await {
        Ok(bytes) => tracing::info!("the stream {} now has a limit of {bytes} bytes", stream.name),
        Err(error) => tracing::warn!(
            "the stream {} has no size limit, so it can take the storage that deliveries need: {error}",
            stream.name
        ),
    }
}
