//! A program writes its own man pages and shell completions, so that they match its flags.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Command;
use clap_complete::{Generator, Shell};

/// For packagers, and so left out of `--help`. It takes the `share` directory to write under.
const FLAG: &str = "--write-manuals";

/// Ends the program, if that is all it was started for.
pub(super) fn write_if_asked<Args: clap::CommandFactory>() {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    let [flag, share] = &words[..] else { return };
    if flag != FLAG {
        return;
    }
    if let Err(error) = write(Args::command(), Path::new(share)) {
        eprintln!("{}: cannot write under {share:?}: {error}", Args::command().get_name());
        std::process::exit(1)
    }
    std::process::exit(0)
}

fn write(command: Command, share: &Path) -> io::Result<()> {
    let directory = |name: &str| -> io::Result<PathBuf> {
        let path = share.join(name);
        fs::create_dir_all(&path).map(|()| path)
    };
    clap_mangen::generate_to(command.clone(), directory("man/man1")?)?;
    let name = command.get_name();
    for (shell, place) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), name, &mut script);
        // For bash, clap_complete spells a hyphen in the program's name in two ways, and its script
        // then offers nothing after a subcommand.
        let script = String::from_utf8_lossy(&script)
            .replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
        fs::write(directory(place)?.join(shell.file_name(name)), script)?;
    }
    Ok(())
}
