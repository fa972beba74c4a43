//! How a program starts and ends: one line for an error, and 0, 1 or 2 for a status.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::text::one_line;

#[derive(Clone, Debug, clap::Args)]
pub struct CommonArgs {
    /// The configuration file; flags win over it [default: /etc/raid5/raid5.toml]
    #[arg(long, global = true, value_name = "FILE", value_parser = super::paths::intended_path())]
    pub config: Option<PathBuf>,
    /// The key that the volume's machines share; `raid5-admin keygen` makes one
    #[arg(long, global = true, value_name = "FILE", value_parser = super::paths::intended_path())]
    pub key_file: Option<PathBuf>,
    /// Use the network with no encryption and no authentication
    #[arg(long, global = true)]
    pub insecure: bool,
}

/// A mistake on the command line. The program ends with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Ends the program if it was only asked for its help or its version.
///
/// For a word that is misspelt, the error names a command or a flag only if that `is_harmless`.
pub fn parse_args<Args: clap::Parser>(is_harmless: fn(&str) -> bool) -> Result<Args, UsageError> {
    super::manual::write_if_asked::<Args>();
    Args::try_parse().map_err(|mut error| {
        if !error.use_stderr()
            || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        {
            error.exit();
        }
        for kind in [ContextKind::SuggestedSubcommand, ContextKind::SuggestedArg] {
            let mut names = match error.remove(kind) {
                Some(ContextValue::String(name)) => vec![name],
                Some(ContextValue::Strings(names)) => names,
                _ => Vec::new(),
            };
            names.retain(|name| is_harmless(name));
            if !names.is_empty() {
                error.insert(kind, ContextValue::Strings(names));
            }
        }
        // These tips are whole sentences, and may offer the flag of a command further down.
        if let Some(ContextValue::StyledStrs(mut tips)) = error.remove(ContextKind::Suggested) {
            tips.retain(|tip| !tip.to_string().ends_with("exists"));
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(tips));
        }
        let text = error.to_string();
        let is_cause = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
        let parts = text.trim_start_matches("error: ").split("\n\n").filter(is_cause);
        let parts = parts.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "));
        let causes = Vec::from_iter(parts.filter(|part| !part.is_empty())).join("; ");
        UsageError(format!("{causes}; see: {} --help", Args::command().get_name()))
    })
}

/// Reports a program's failure, and gives its exit status.
pub fn finish(program: &str, result: anyhow::Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "{program}: {}", one_line(&error.to_string()));
        ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
    })
}

/// Logs raid5's own events, unless `RUST_LOG` says otherwise.
pub fn logger() -> env_logger::Builder {
    let filter = env_logger::Env::default().default_filter_or("error,tarpc=off,raid5=info");
    let mut builder = env_logger::Builder::from_env(filter);
    builder.format(|out, record| {
        writeln!(
            out,
            "{} {} {}",
            out.timestamp(),
            record.level(),
            one_line(&record.args().to_string())
        )
    });
    builder
}

pub fn random_seed() -> io::Result<u128> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(u128::from_le_bytes(bytes))
}

/// Has the allocator keep up to `bytes` for reuse. Left alone, it returns each large buffer to the
/// kernel, which must then clear and map the next one.
#[allow(unsafe_code)]
pub fn keep_freed_memory(bytes: i32) {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (nix::libc::M_MMAP_THRESHOLD, 8 << 20),
        (nix::libc::M_TRIM_THRESHOLD, bytes),
        (nix::libc::M_ARENA_MAX, 2),
    ] {
        // SAFETY: the call takes integers only, and programs make it before they start a thread.
        unsafe { nix::libc::mallopt(setting, value) };
    }
}

/// A directory of root's, or the XDG directory of an ordinary user.
pub fn own_directory(of_root: &str, variable: &str, under_home: &str) -> anyhow::Result<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        return Ok(of_root.into());
    }
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = named.or_else(|| Some(std::env::home_dir()?.join(under_home)));
    Ok(base
        .ok_or_else(|| anyhow::anyhow!("there is no home directory; set HOME or {variable}"))?
        .join("raid5"))
}
