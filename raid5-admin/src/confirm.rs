//! Asks before a command destroys anything.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail};
use raid5_core::cli::control::Failure;
use raid5_core::text::one_line;

/// Asks on a terminal, and refuses elsewhere.
pub fn confirm(cost: Failure) -> Result<()> {
    let message = one_line(&cost.message);
    if !io::stdin().is_terminal() {
        bail!(cost.saying(format!("{message}; to go on, add --yes")));
    }
    write!(io::stderr(), "raid5-admin: {message}. Go on? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        bail!(cost.saying("nothing was changed"));
    }
    Ok(())
}
