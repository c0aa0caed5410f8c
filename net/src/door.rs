//! Carrying out the greetings, at either end.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use scree_io::{Stream, random};

use crate::entrance::{self, Guest, Holder};
use crate::greeting::{self, LEAD_BYTES, PROOF_BYTES};
use crate::key::SIGNATURE_BYTES;
use crate::token::{Claims, Denial, Issuer};
use crate::wire::{Reader, Wire, Writer};
use crate::{Credentials, Refusal, Trouble, tls};

/// For each listener, and so for each core.
const GUESTS_MAX: usize = 4096;

/// Who a caller says it is.
#[derive(Clone)]
pub enum Caller {
    Node(Rc<Credentials>),
    Client(Rc<Holder>),
}

/// Whom a server lets in.
#[derive(Default)]
pub struct Door {
    pub nodes: Option<Rc<Credentials>>,
    pub clients: Option<Reception>,
}

/// It is told of a token that has been refused already, and may refuse one that has not.
type Screen = Box<dyn Fn(Result<&Claims, Denial>) -> Result<(), Denial>>;

pub struct Reception {
    issuers: Vec<Issuer>,
    has_tls: bool,
    screen: Screen,
    present: Rc<Cell<usize>>,
}

/// A guest, counted as present until this is dropped.
pub(crate) struct Visit {
    pub guest: Rc<Guest>,
    present: Rc<Cell<usize>>,
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.present.update(|count| count - 1);
    }
}

fn nonce() -> [u8; 32] {
    let words = [(); 4].map(|()| random().to_le_bytes());
    words.as_flattened().try_into().expect("four words")
}

impl Caller {
    pub(crate) async fn greet(&self, stream: Stream) -> Result<(Reader, Writer), Trouble> {
        let wire = Wire::of(stream);
        let ([requests, answers], tls) = match self {
            Self::Node(credentials) => {
                let hello = Bytes::from(credentials.hello(nonce()));
                let challenge = wire.exchange(&hello, greeting::check_lead).await?;
                greeting::check_challenge(&challenge)?;
                let transcript = credentials.transcript(&hello, &challenge);
                wire.say(transcript.proof()).await?;
                transcript.check_welcome(&wire.exactly(&[]).await?)?;
                let key = credentials.tls.then(|| credentials.tls_key());
                (transcript.sequences(), key.map(|key| tls::client(&key, key.public())))
            }
            Self::Client(holder) => {
                let hello = Bytes::from(holder.hello(nonce()));
                let challenge = wire.exchange(&hello, entrance::check_lead).await?;
                let (proof, has_tls) = holder.answer(&hello, &challenge)?;
                wire.say(proof.to_vec()).await?;
                entrance::verdict(&wire.exactly::<{ entrance::WELCOME_BYTES }>(&[]).await?)?;
                let tls = has_tls.then(|| tls::client(&holder.key, holder.issuer));
                (entrance::sequences(&hello, &challenge), tls)
            }
        };
        wire.open(answers, requests, tls.transpose()?).await
    }
}

impl Door {
    /// A caller without a visit is a node.
    pub(crate) async fn admit(
        &self,
        stream: Stream,
    ) -> Result<((Reader, Writer), Option<Visit>), Trouble> {
        let wire = Wire::of(stream);
        let lead = wire.exactly::<LEAD_BYTES>(&[]).await?;
        if !lead.starts_with(entrance::MAGIC) {
            return Ok((self.admit_node(wire, &lead).await?, None));
        }
        let refusal = match (entrance::check_lead(&lead), &self.clients) {
            (Ok(()), Some(reception)) => return reception.admit(wire, &lead).await,
            (Ok(()), None) => Denial::Route.into(),
            (Err(refusal), _) => refusal,
        };
        Err(wire.turn_away(entrance::refusal(refusal), refusal).await)
    }

    async fn admit_node(&self, wire: Rc<Wire>, lead: &[u8]) -> Result<(Reader, Writer), Trouble> {
        let refuse = |refusal| wire.turn_away(greeting::challenge(Err(refusal), [0; 32]), refusal);
        if let Err(refusal) = greeting::check_lead(lead) {
            return Err(refuse(refusal).await);
        }
        let hello = wire.exactly(lead).await?;
        let Some(credentials) = &self.nodes else { return Err(refuse(Refusal::Cluster).await) };
        if let Err(refusal) = credentials.check_hello(&hello) {
            return Err(refuse(refusal).await);
        }
        let challenge = greeting::challenge(Ok(()), nonce());
        wire.say(challenge.clone()).await?;
        let transcript = credentials.transcript(&hello, &challenge);
        let (welcome, verdict) = transcript.welcome(&wire.exactly::<PROOF_BYTES>(&[]).await?);
        wire.say(welcome).await?;
        verdict?;
        let ([requests, answers], key) =
            (transcript.sequences(), credentials.tls.then(|| credentials.tls_key()));
        wire.open(requests, answers, key.map(|key| tls::server(&key, key.public())).transpose()?)
            .await
    }
}

impl Reception {
    pub(crate) fn still_admits(&self, guest: &Guest) -> bool {
        (self.screen)(Ok(&guest.claims)).is_ok()
    }

    pub fn new(issuers: Vec<Issuer>, has_tls: bool, screen: Screen) -> Self {
        Self { issuers, has_tls, screen, present: Rc::default() }
    }

    async fn admit(
        &self,
        wire: Rc<Wire>,
        lead: &[u8],
    ) -> Result<((Reader, Writer), Option<Visit>), Trouble> {
        let fixed = wire.exactly(lead).await?;
        let len = entrance::token_len(&fixed);
        let hello = wire.up_to(fixed.len() + len.unwrap_or(0), &fixed).await?;
        let guest = match len.and_then(|_| Guest::claiming(&hello[fixed.len()..], &self.issuers)) {
            Ok(guest) => guest,
            Err(denial) => {
                let _ = (self.screen)(Err(denial));
                return Err(wire.turn_away(entrance::refusal(denial.into()), denial.into()).await);
            }
        };
        let challenge = guest.challenge(&hello, self.has_tls, nonce());
        wire.say(challenge.clone()).await?;
        let proof = wire.exactly::<SIGNATURE_BYTES>(&[]).await?;
        let proved = guest.check_proof(&hello, &challenge, &proof);
        let verdict = match proved.and((self.screen)(proved.map(|()| &guest.claims))) {
            Ok(()) if self.present.get() >= GUESTS_MAX => Err(Refusal::Crowded),
            verdict => verdict.map_err(Refusal::Denied),
        };
        self.present.update(|count| count + 1);
        let visit = Visit { guest: Rc::new(guest), present: self.present.clone() };
        wire.say(entrance::code(verdict).into()).await?;
        verdict?;
        let Guest { claims, issuer, .. } = &*visit.guest;
        let tls = self.has_tls.then(|| tls::server(&issuer.key, claims.holder)).transpose()?;
        let [requests, answers] = entrance::sequences(&hello, &challenge);
        Ok((wire.open(requests, answers, tls).await?, Some(visit)))
    }
}
