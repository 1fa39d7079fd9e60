//! Who may use the client port.

use std::{collections::HashMap, hint::black_box, sync::Arc};

use super::token::{Digest, Secret, Token, digest_of, without_line_break};

/// bcrypt ignores the bytes of a secret beyond this length.
pub const MAX_BCRYPT_BYTES: usize = 72;

/// For each bcrypt hash, the secret that has been found to fit it.
pub type Proofs = HashMap<Arc<str>, Digest>;

/// A token, or a user's password.
#[derive(Clone)]
struct Offer {
    user: Option<String>,
    secret: String,
    digest: Digest,
}

impl Offer {
    /// Whether bcrypt tells it from all other secrets. A NUL would let `a\0a` pass for `a`.
    fn suits_bcrypt(&self) -> bool {
        self.secret.len() <= MAX_BCRYPT_BYTES && !self.secret.contains('\0')
    }
}

/// What a client has offered. It is kept, to be checked again when the files change.
#[derive(Clone, Default)]
pub struct Login {
    offers: Vec<Offer>,
    /// A digest of the credentials, so clients with equal ones share one bcrypt check.
    pub id: Digest,
}

impl Login {
    pub fn new(token: Option<String>, user: Option<String>, password: Option<String>) -> Self {
        let id = digest_of(&format!("{:?}", (&token, &user, &password)));
        let offer = |user, secret: String| {
            let secret = without_line_break(&secret);
            Offer { user, digest: digest_of(secret), secret: secret.into() }
        };
        let by_user = user.zip(password).map(|(user, password)| offer(Some(user), password));
        Self { offers: token.map(|token| offer(None, token)).into_iter().chain(by_user).collect(), id }
    }
}

pub struct Accounts {
    /// By user. The token belongs to none.
    secrets: HashMap<Option<String>, Vec<Secret>>,
    /// The rounds of bcrypt that it takes to try all passwords of the costliest user.
    user_rounds: u64,
}

fn rounds(secrets: &[Secret]) -> u64 {
    secrets.iter().map(|secret| if let Secret::Bcrypt { cost, .. } = secret { 1 << cost } else { 0 }).sum()
}

impl Accounts {
    pub fn new(token: Option<Token>, users: Vec<(String, String)>) -> Self {
        let mut secrets: HashMap<_, Vec<_>> = HashMap::new();
        for (user, password) in users {
            secrets.entry(Some(user)).or_default().push(Token::new(&password).0);
        }
        let user_rounds = secrets.values().map(|secrets| rounds(secrets)).max().unwrap_or(0);
        secrets.extend(token.map(|token| (None, vec![token.0])));
        Self { secrets, user_rounds }
    }

    pub fn needs_login(&self) -> bool {
        !self.secrets.is_empty()
    }

    /// All the bcrypt hashes.
    pub fn hashes(&self) -> impl Iterator<Item = &Arc<str>> {
        self.secrets.values().flatten().filter_map(Secret::hash)
    }

    fn secrets_for(&self, offer: &Offer) -> &[Secret] {
        self.secrets.get(&offer.user).map_or(&[], Vec::as_slice)
    }

    /// Whether the login is known to be good without running bcrypt. With both a token and users, either will do.
    pub fn admits(&self, login: &Login, proofs: &Proofs) -> bool {
        let fits = |offer: &Offer| {
            self.secrets_for(offer).iter().any(|secret| match secret {
                Secret::Plain(digest) => *digest == offer.digest,
                Secret::Bcrypt { hash, .. } => proofs.get(hash) == Some(&offer.digest),
            })
        };
        !self.needs_login() || login.offers.iter().any(fits)
    }

    /// Whether [`Self::prove`] has a hash to try. A stranger must not learn this, since it tells which users exist.
    pub fn can_prove(&self, login: &Login) -> bool {
        login.offers.iter().any(|offer| offer.suits_bcrypt() && rounds(self.secrets_for(offer)) > 0)
    }

    /// Whether the account has a hash, and the offered secret is too long for bcrypt or holds a NUL.
    pub fn is_beyond_bcrypt(&self, login: &Login) -> bool {
        login.offers.iter().any(|offer| !offer.suits_bcrypt() && rounds(self.secrets_for(offer)) > 0)
    }

    /// Whether [`Self::prove`] has work to do.
    pub fn is_slow_to_refuse(&self, login: &Login) -> bool {
        let is_padded = |offer: &Offer| offer.suits_bcrypt() && offer.user.is_some() && self.user_rounds > 0;
        self.can_prove(login) || login.offers.iter().any(is_padded)
    }

    /// Finds the hash that the login fits. This is slow, and a failure takes as long for any user, known or not.
    pub fn prove(&self, login: &Login) -> Option<(Arc<str>, Digest)> {
        for offer in login.offers.iter().filter(|offer| offer.suits_bcrypt()) {
            let secrets = self.secrets_for(offer);
            let fits = |hash: &&Arc<str>| bcrypt::verify(&offer.secret, hash).unwrap_or(false);
            if let Some(hash) = secrets.iter().filter_map(Secret::hash).find(fits) {
                return Some((Arc::clone(hash), offer.digest));
            }
            let padding = if offer.user.is_some() { self.user_rounds - rounds(secrets) } else { 0 };
            for cost in (0..u64::BITS).filter(|cost| padding >> cost & 1 == 1) {
                black_box(bcrypt::bcrypt(cost, [0; 16], &offer.digest));
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accounts(users: &[(&str, &str, u32)]) -> Accounts {
        let hashed = |&(user, password, cost): &(&str, &str, u32)| {
            (user.into(), bcrypt::hash(password, cost).unwrap())
        };
        Accounts::new(None, users.iter().map(hashed).collect())
    }

    fn login(user: &str, password: &str) -> Login {
        Login::new(None, Some(user.into()), Some(password.into()))
    }

    #[test]
    fn only_the_whole_secret_fits_a_hash() {
        let long = "x".repeat(MAX_BCRYPT_BYTES);
        let accounts = accounts(&[("ann", "a", 4), ("ann", &long, 4), ("bob", "b", 4)]);
        let fits = |password: &str| accounts.prove(&login("ann", password)).is_some();
        assert!(fits("a") && fits("a\n") && fits(&long));
        assert!(!fits("a\0a") && !fits("b") && !fits("") && !fits(&format!("{long}y")) && !fits(&long[1..]));

        let proofs = Proofs::from_iter(accounts.prove(&login("ann", "a")));
        assert!(
            accounts.admits(&login("ann", "a"), &proofs) && !accounts.admits(&login("bob", "a"), &proofs)
        );
    }

    #[test]
    fn an_unknown_user_costs_as_much_as_the_costliest() {
        let accounts = accounts(&[("ann", "a", 4), ("ann", "b", 5), ("bob", "b", 5)]);
        assert_eq!(accounts.user_rounds, 16 + 32);
        assert!(accounts.is_slow_to_refuse(&login("cy", "c")) && !accounts.can_prove(&login("cy", "c")));
    }
}
