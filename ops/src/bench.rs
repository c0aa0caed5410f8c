//! `scree bench`

mod drive;
mod figures;
mod net;
mod on_cores;
mod s3;
mod session;

use std::time::Duration;

use anyhow::Result;

/// Measure an S3 server, or what drives and a network allow
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree bench s3 --size 4MiB --link 10Gbit")]
pub struct Args {
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    S3(s3::Args),
    Drive(drive::Args),
    Net(net::Args),
}

pub fn run(Args { subject }: Args) -> Result<()> {
    match subject {
        Subject::S3(args) => s3::run(&args),
        Subject::Drive(args) => drive::run(&args),
        Subject::Net(args) => net::run(&args),
    }
}

fn parse_pause(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok();
    time.filter(|time| *time <= Duration::from_hours(30 * 24))
        .ok_or("write a time of up to 30 days with its unit, such as 10s or 5m")
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    Some(parse_pause(text)?).filter(|time| !time.is_zero()).ok_or("it must be longer than 0s")
}

/// Gives bytes per second.
fn parse_link(text: &str) -> Result<f64, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let scales = [("gbit", 1e9), ("gbps", 1e9), ("gbe", 1e9), ("mbit", 1e6), ("mbps", 1e6)];
    let bits = scales.iter().find_map(|(unit, scale)| {
        let number = text.trim_end_matches("/s").strip_suffix(unit)?;
        Some(number.trim().parse::<f64>().ok()? * scale)
    });
    let bits = bits.filter(|bits| bits.is_normal() && *bits > 0.);
    bits.map(|bits| bits / 8.).ok_or("write a speed in bits, such as 10Gbit or 500Mbit")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_given_in_bits() {
        for text in ["10Gbit", "10 Gbit/s", "10GbE", "10000Mbps"] {
            assert_eq!(parse_link(text), Ok(1.25e9), "{text}");
        }
        for text in ["10GB", "10", "0Gbit", "-1Gbit", "infGbit"] {
            assert!(parse_link(text).is_err(), "{text}");
        }
    }
}
