//! The archive's retention in paused time.

use super::Archive;
use crate::broker::backend::memory::Memory;
use crate::broker::backend::tests::{HOUR, publish, router};
use crate::broker::settings::{Settings, values};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn documents_are_pruned_within_a_hundredth_of_their_age() {
    const AGE: Duration = Duration::from_secs(200);
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings { data: folder.path().into(), store_retention_age: Some(AGE), ..values::defaults() };
    let router = router(&settings);
    let memory = Memory::new(router.clone());
    let (archive, writer) = Archive::open(&settings, memory.clone(), router.metrics.clone()).await.unwrap();
    tokio::spawn(archive.clone().keep_archiving(writer, router.clone()));
    let pruned_after = async |seconds| {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        router.metrics.pruned.get()
    };
    for seconds in [100, 99] {
        archive.reach(publish(&*memory, &router, "<a/>", None).await, HOUR).await.unwrap();
        assert_eq!(pruned_after(seconds).await, 0);
    }
    assert_eq!([pruned_after(4).await, pruned_after(96).await, pruned_after(4).await], [1, 1, 2]);
    assert_eq!(router.metrics.archived.get(), 2);
}
