use super::*;

const PATH: &str = "/etc/scree/scree.yaml";

fn sample() -> String {
    let drives = ["drive0".into(), "/dev/dürr: #\"1\"".into()];
    generate(Uuid::from_u128(7), &drives, Listen::loopback(9100), &random_keys().unwrap())
}

fn parse(text: &str) -> Result<Config> {
    Config::parse(Path::new(PATH), text)
}

/// The sample, with the line of `key` replaced.
fn with(key: &str, value: &str) -> String {
    let mut keys: serde_yaml::Mapping = serde_yaml::from_str(&sample()).unwrap();
    keys.remove(key);
    format!("{}{key}: {value}\n", serde_yaml::to_string(&keys).unwrap())
}

fn error_of(text: &str) -> String {
    let error = format!("{:#}", parse(text).err().expect(text));
    assert!(error.starts_with(PATH), "{error}");
    error
}

#[test]
fn a_generated_file_reads_back() {
    let config = parse(&sample()).unwrap();
    assert_eq!(config.cluster, Uuid::from_u128(7));
    assert_eq!(config.drives, ["/etc/scree/drive0", "/dev/dürr: #\"1\""].map(PathBuf::from));
    assert_eq!(config.listen.admin.to_string(), "127.0.0.1:9101");
    assert_ne!(config.secret_key, parse(&sample()).unwrap().secret_key);
}

#[test]
fn every_encoding_reads_the_same() {
    let plain = sample();
    for mark in ["", "\u{feff}"] {
        for newline in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", plain.replace('\n', newline));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(text::decode(&bytes).unwrap(), plain);
            }
        }
    }
    let latin1 = text::decode(b"region: a\ndrives: [d\xfcrr]\n").unwrap_err();
    assert_eq!(latin1.to_string(), "line 2 is not UTF-8: save the file as UTF-8");
}

#[test]
fn sizes_and_times_take_units() {
    for (text, bytes) in [
        ("1GB", 1_000_000_000),
        ("10GB", 10_000_000_000),
        ("10g", 10_000_000_000),
        ("10 GiB", 10 << 30),
        ("1 GiB", 1 << 30),
        ("0.5gib", 1 << 29),
        ("134217728", 1 << 27),
    ] {
        assert_eq!(parse(&with("request_memory", text)).unwrap().request_memory, bytes, "{text}");
    }
    let config = parse(&with("idle_timeout", "1m 30s")).unwrap();
    assert_eq!(config.idle_timeout, Duration::from_secs(90));
}

#[test]
fn processors_are_listed_as_the_kernel_or_yaml_would() {
    for text in ["0-2,5", "'5, 0 - 2'", "[0-2, 5]", "[0, 1, 2, 2, 5]"] {
        assert_eq!(parse(&with("cpus", text)).unwrap().cpus.unwrap(), [0, 1, 2, 5], "{text}");
    }
    assert_eq!(parse(&with("cpus", "3")).unwrap().cpus.unwrap(), [3]);
}

#[test]
fn the_example_has_every_key_at_its_default() {
    let example = include_str!("../../scree.example.yaml");
    let lines = Vec::from_iter(example.lines().map(|line| line.trim_start_matches('#')));
    let mut defaults = 0;
    for key in KEYS {
        let line = lines.iter().find_map(|line| line.strip_prefix(key)?.strip_prefix(": "));
        if let Some(value) = line.expect(key).strip_suffix("# default") {
            let text = with(key, "");
            assert!(
                parse(&text.replace(&format!("{key}: \n"), &format!("{key}: {value}\n"))).unwrap()
                    == parse(&text).unwrap(),
                "{key}"
            );
            defaults += 1;
        }
    }
    assert!(defaults > 10);
    assert!(error_of(example).contains("`cluster` must be"), "its secrets must never serve");
}

#[test]
fn errors_name_the_key_and_the_cure() {
    for (key, value, cure) in [
        ("cluster", "mine", "UUID"),
        ("cluster", "", "is missing"),
        ("drives", "[]", "a list of paths"),
        ("drives", "/dev/sda", "a list of paths"),
        ("drives", "[a, b, ./a]", "remove the second"),
        ("s3_listen", "9000", "127.0.0.1:9000"),
        ("s3_listen", "127.0.0.1:0", "a port"),
        ("admin_listen", "127.0.0.1:9100", "another port"),
        ("access_key", "a/b", "letters"),
        ("access_key", "1e3", "in quotes"),
        ("secret_key", "short", "8 to 128"),
        ("admin_token", "too-short", "16 to 128"),
        ("master_key", "[]", "32 to 128"),
        ("master_key", "not-quite-long-enough", "32 to 128"),
        ("s3_domains", "'*.example.com'", "without ports or wildcards"),
        ("s3_domains", "[example.com, 127.0.0.1]", "host names"),
        ("s3_tls_cert", "cert.pem", "set both"),
        ("region", "[a]", "letters"),
        ("cores", "0", "from 1"),
        ("cpus", "3-1", "such as 2-7"),
        ("cpus", "0-99999999999", "below 1024"),
        ("cpus", "[]", "such as 2-7"),
        ("polling", "true", "[drives, submissions, network]"),
        ("polling", "[drives, all]", "a list out of"),
        ("log_level", "loud", "info or debug"),
        ("buffer_memory", "96", "16MiB to 1GiB"),
        ("request_memory", "lots", "unit"),
        ("index_memory", "100", "from 1MiB"),
        ("rebuild_after", "60", "with its unit"),
        ("scrub_interval", "2years", "to 365d"),
        ("connections_max", "-1", "whole number"),
        ("idle_timeout", "60", "such as 30s"),
        ("request_timeout", "0s", "from 100ms"),
        ("pid_file", "drive0", "a path of its own"),
        ("cluster_secret", "sixteen-or-longer", "set `etcd` too"),
        ("peer_listen", "9002", "an IP address and a port"),
        ("etcd", "10.0.0.1:2379", "URLs"),
        ("rack", "1", "in quotes"),
        ("secretkey", "x", "did you mean `secret_key`"),
        ("Drives", "x", "did you mean `drives`"),
        ("zzz", "x", "use one of cluster, drives"),
    ] {
        let error = error_of(&with(key, value));
        assert!(error.contains(&format!("`{key}`")) && error.contains(cure), "{error}");
    }
}

#[test]
fn broken_yaml_is_explained() {
    assert!(error_of("").contains("scree init"));
    assert!(error_of("```yaml\nregion: a\n```\n").contains("line 1 is a Markdown fence"));
    assert!(error_of("cores:\u{a0}1\nregion: a\n").contains("line 1 has a no-break space"));
    assert!(error_of("drives:\n\t- a\n").contains("line 2"));
    assert!(error_of(&(sample() + "region: again\n")).contains("\"region\""));
}

#[test]
fn a_refused_secret_is_not_echoed() {
    assert!(!error_of(&with("secret_key", "open sesame")).contains("sesame"));
}

#[test]
fn a_clusters_keys_must_fit_together() {
    let member = |etcd: &str, more: &str| {
        format!("{}etcd: {etcd}\ncluster_secret: sixteen-or-longer\n{more}", sample())
    };
    let text = member("http://a:1/, HTTP://b:2", "peer_listen: 10.0.0.1:2");
    let peers = parse(&text).unwrap().peers.unwrap();
    assert_eq!(peers.etcd.endpoints, ["http://a:1", "http://b:2"]);
    assert_eq!(peers.addresses.replication, peers.addresses.peer);
    for (etcd, more, error) in [
        ("http://a:1", "", "`peer_listen` is missing"),
        ("http://a:1", "peer_listen: 0.0.0.0:2", "can reach"),
        ("http://a:1", "peer_listen: 127.0.0.1:9101", "same as `admin_listen`"),
        ("https://a:1", "", "`etcd_ca` is missing"),
        ("[https://a:1, http://b:1]", "etcd_ca: ca.pem", "only https://"),
        ("https://a:1", "etcd_ca: ca.pem\netcd_key: key.pem", "go together"),
    ] {
        let found = error_of(&member(etcd, more));
        assert!(found.contains(error), "{found}");
    }
}
