//! A mistake in the configuration, with where it is and what would be right.

use std::path::Path;

/// A configuration that cannot be used. The message names the file, line and key.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    /// Joins the parts that are not empty, from the widest to the narrowest.
    pub(super) fn new(parts: &[&str]) -> Self {
        Self(parts.iter().copied().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": "))
    }

    pub(super) fn in_file(file: &Path, problem: String) -> Self {
        Self::new(&[&file.display().to_string(), &problem])
    }
}
