//! Manual pages and shell completions, made from the commands' own definitions.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::{Command, say};

/// Print a shell's completions for these commands
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(scree completions bash)")]
pub struct Completions {
    shell: clap_complete::Shell,
}

/// Write a manual page for each command; for packages
#[derive(clap::Args)]
pub struct Pages {
    directory: PathBuf,
}

fn public_commands() -> clap::Command {
    let all = Command::command();
    clap::Command::new("scree")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .after_help(all.get_after_help().cloned().unwrap_or_default())
        .subcommand_required(true)
        .subcommands(all.get_subcommands().filter(|it| !it.is_hide_set()).cloned())
}

pub fn completions(args: &Completions) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut public_commands(), "scree", &mut script);
    say(String::from_utf8(script)?);
    Ok(())
}

pub fn pages(Pages { directory }: &Pages) -> Result<()> {
    let mut commands = public_commands().disable_help_subcommand(true);
    commands.build();
    write_pages(&commands, directory)
}

fn write_pages(command: &clap::Command, directory: &Path) -> Result<()> {
    let page = clap_mangen::Man::new(command.clone().after_help(None::<&str>));
    let page = page.source(concat!("Scree ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    // The library would put them under the heading EXTRA, and fill their lines.
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    text.extend(b".SH EXAMPLES\n.nf\n");
    for line in examples.lines().skip(1) {
        let line = line.trim().replace('\\', r"\e").replace('-', r"\-").replace('\'', r"\(aq");
        text.extend(format!("\\&{line}\n").bytes());
    }
    text.extend(b".fi\n");
    let path = directory.join(page.get_filename());
    std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    command.get_subcommands().try_for_each(|inner| write_pages(inner, directory))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn check(command: &clap::Command, path: &str) {
        assert!(command.get_about().is_some(), "{path} is not described");
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples = help.replace("\\\n", " ");
        let examples =
            Vec::from_iter(examples.lines().filter_map(|it| Some(&it[it.find(path)?..])));
        assert!(!examples.is_empty(), "{path} has no example");
        for example in examples {
            let words = example.split(['|', '<', '>', ')', '#']).next().unwrap().split_whitespace();
            if let Err(error) = Command::try_parse_from(words) {
                panic!("{example}: {error}");
            }
        }
        command.get_subcommands().for_each(|it| check(it, &format!("{path} {}", it.get_name())));
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        check(&public_commands(), "scree");
    }
}
