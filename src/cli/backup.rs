//! `twigcast backup`: a consistent copy of a data folder, whether or not a broker is using it.

use super::{Outcome, Status};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The broker's data folder
    #[arg(long, value_name = "DIR", env = "TWIGCAST_DATA", default_value = "twigcast-data")]
    data: PathBuf,
    /// A new or empty folder for the copy
    #[arg(value_name = "DEST")]
    destination: PathBuf,
}

pub(super) fn run(args: &Args) -> Outcome {
    crate::broker::back_up(&args.data, &args.destination).map(|()| Status::Found)
}
