//! How a command that is a native client gets its token.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use scree_net::Holder;
use scree_net::token::{self, Claims, Right};

use crate::admin::Wish;
use crate::remote::Remote;
use crate::token::{NAMESPACE, POOL, issue, new_key};

/// Of the token that a command gets for itself. Its key is never written down.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_hours(10 * 365 * 24);
const NAMES: [&str; 3] = ["SCREE_NODES", "SCREE_TOKEN", "SCREE_KEY"];
const FILE_BYTES_MAX: u64 = 64 << 10;

#[derive(Clone)]
pub struct Credentials {
    pub nodes: String,
    pub token: String,
    pub key: String,
}

impl Credentials {
    /// From the environment if that has a token, and else from the admin port.
    pub fn find(node: &Remote, namespace: Option<String>, pool: Option<String>) -> Result<Self> {
        if let Some(given) = Self::in_environment(namespace.clone(), pool.clone())? {
            return Ok(given);
        }
        let (key, namespace) = (new_key()?, namespace.unwrap_or_else(|| NAMESPACE.into()));
        let (holder, rights) = (key.public().to_string(), vec![Right::Read, Right::Write]);
        let wish = Wish {
            holder,
            namespace,
            pool,
            rights,
            lifetime: OWN_TOKEN_LIFETIME,
            registered: false,
        };
        let access = issue(node, wish)?;
        Ok(Self { nodes: access.nodes, token: access.token, key: key.reveal() })
    }

    /// `None` if it has no token.
    pub fn in_environment(namespace: Option<String>, pool: Option<String>) -> Result<Option<Self>> {
        let variable = |name: &str| std::env::var(name).ok().filter(|it| !it.trim().is_empty());
        variable("SCREE_TOKEN")
            .map(|_| Self::of(variable)?.checked("SCREE_TOKEN", namespace, pool))
            .transpose()
    }

    /// From a file that has what `scree token create` prints.
    pub fn read(path: &Path, namespace: String) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            std::io::Read::read_to_end(
                &mut std::io::Read::take(std::fs::File::open(path)?, FILE_BYTES_MAX + 1),
                &mut bytes,
            )?;
            ensure!(
                bytes.len() as u64 <= FILE_BYTES_MAX,
                "it is too large to be what `scree token create` prints"
            );
            let text = String::from_utf8_lossy(&bytes);
            ensure!(!text.contains('\0'), "it is not text in UTF-8");
            let mut values = BTreeMap::new();
            for (line, number) in
                text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim).zip(1..)
            {
                let line = line.split_once(" #").map_or(line, |(line, _)| line);
                match line.strip_prefix("export").unwrap_or(line).split_once('=') {
                    _ if line.is_empty() || line.starts_with('#') => {}
                    Some((name, value)) => {
                        _ = values.insert(name.trim(), value.trim().trim_matches(['\'', '"']))
                    }
                    None => bail!("line {number} is not NAME=value"),
                }
            }
            Self::of(|name| values.get(name).filter(|it| !it.is_empty()).map(|it| it.to_string()))?
                .checked("its token", Some(namespace), None)
        };
        read().with_context(|| path.display().to_string())
    }

    fn of(value: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let [nodes, token, key] = NAMES.map(|name| {
            value(name)
                .with_context(|| format!("{name} is not set: `scree token create` prints it"))
        });
        Ok(Self { nodes: nodes?, token: token?, key: key? })
    }

    pub fn holder(&self) -> Result<Holder> {
        let key = self.key.parse().map_err(|error| anyhow::anyhow!("SCREE_KEY: {error}"))?;
        Ok(Holder::new(&self.token, key)?)
    }

    pub fn claims(&self) -> Result<Claims> {
        Ok(token::read(self.token.trim()).context("SCREE_TOKEN")?.0)
    }

    fn checked(
        self,
        source: &str,
        namespace: Option<String>,
        pool: Option<String>,
    ) -> Result<Self> {
        let claims = self.claims()?;
        for (what, wanted, own) in
            [("namespace", namespace, Some(claims.namespace)), ("pool", pool, claims.pool)]
        {
            let own = own.unwrap_or_else(|| POOL.into());
            ensure!(wanted.is_none_or(|it| it == own), "{source} is for another {what}, {own}");
        }
        Ok(self)
    }
}
