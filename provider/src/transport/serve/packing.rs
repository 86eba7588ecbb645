//! Keeping the packs of a large fleet's reports up to date, for whoever asks for a verdict.

use std::sync::Arc;

use anyhow::Result;
use softprov_core::model::Span;
use softprov_system::machine;

use super::Shared;
use crate::store::PACKED_FROM_HOSTS;

/// In this time a twentieth of the hosts send a heartbeat, whose reports a reader fetches one by one.
const INTERVAL: Span = Span::seconds(30);

pub async fn keep_reports_packed(shared: Arc<Shared>) {
    loop {
        if let Err(error) = pack_if_large(&shared).await {
            shared.failures.log(format!("{error:#}"));
        }
        tokio::time::sleep(INTERVAL.duration()).await;
    }
}

async fn pack_if_large(shared: &Shared) -> Result<()> {
    // If the head cannot be read, the requests say so.
    let Ok(Some(head)) = shared.view.fresh_head().await else { return Ok(()) };
    if head.survey.as_ref().is_ok_and(|survey| survey.fleet.hosts.len() >= PACKED_FROM_HOSTS) {
        shared.view.run_blocking(|view| view.store.pack_reports(machine::now(), INTERVAL)).await?;
    }
    Ok(())
}
