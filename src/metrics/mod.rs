//! Histograms and estimates, for Prometheus and for the terminal.

mod estimate;
mod exposition;
mod histogram;
mod quantiles;

pub use estimate::Estimate;
pub use exposition::Exposition;
pub use histogram::{Histogram, Histograms, Scale, format_micros};
pub use quantiles::Quantiles;
