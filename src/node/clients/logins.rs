//! Judges logins. bcrypt runs on threads of its own, so that nobody else waits for it.
//!
//! There is no queue of checks. A connection that finds no free thread waits, and asks again when a check has ended.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        mpsc::{self, Receiver, Sender},
    },
    thread,
};

use crate::node::{
    base::{Accounts, Digest, Login, Proofs},
    bridge::Inbox,
};

const MAX_THREADS: usize = 4;
const MAX_REFUSALS: usize = 4096;

struct Checked {
    login: Digest,
    accounts: Arc<Accounts>,
    proof: Option<(Arc<str>, Digest)>,
}

pub struct Logins {
    pub accounts: Arc<Accounts>,
    /// These two cache the results, so many clients with the same credentials cost one check, be they right or wrong.
    proofs: Proofs,
    refused: HashSet<Digest>,
    running: HashSet<Digest>,
    threads: usize,
    checked: (Sender<Checked>, Receiver<Checked>),
    inbox: Arc<Inbox>,
}

impl Logins {
    pub fn new(accounts: Accounts, inbox: Arc<Inbox>) -> Self {
        Self {
            accounts: accounts.into(),
            proofs: Proofs::new(),
            refused: HashSet::new(),
            running: HashSet::new(),
            threads: (thread::available_parallelism().map_or(0, usize::from) / 2).clamp(1, MAX_THREADS),
            checked: mpsc::channel(),
            inbox,
        }
    }

    pub fn set_accounts(&mut self, accounts: Accounts) {
        self.proofs = accounts.hashes().filter_map(|hash| self.proofs.remove_entry(hash)).collect();
        self.refused.clear();
        self.accounts = accounts.into();
    }

    /// Whether a login is good. If that is not known yet, ask again once [`Self::collect`] has news.
    pub fn judge(&mut self, login: &Login) -> Option<bool> {
        if self.accounts.admits(login, &self.proofs) {
            return Some(true);
        }
        if !self.accounts.is_slow_to_refuse(login) || self.refused.contains(&login.id) {
            return Some(false);
        }
        if self.running.len() < self.threads && !self.running.contains(&login.id) {
            self.start(login.clone());
        }
        None
    }

    /// As [`Self::judge`], for a client that was admitted before, and so knows that its user existed.
    pub fn judge_again(&mut self, login: &Login) -> Option<bool> {
        match self.accounts.can_prove(login) {
            true => self.judge(login),
            false => Some(self.accounts.admits(login, &self.proofs)),
        }
    }

    fn start(&mut self, login: Login) {
        let (id, accounts) = (login.id, Arc::clone(&self.accounts));
        let (checked, inbox) = (self.checked.0.clone(), Arc::clone(&self.inbox));
        let check = move || {
            let proof = accounts.prove(&login);
            // The node may have stopped.
            let _ = checked.send(Checked { login: id, accounts, proof });
            inbox.wake();
        };
        match thread::Builder::new().name("rumord-bcrypt".into()).spawn(check) {
            Ok(_) => drop(self.running.insert(id)),
            Err(error) => tracing::error!("cannot start a thread to check a password: {error}"),
        }
    }

    /// Takes in the checks that have ended, and returns whether there were any.
    pub fn collect(&mut self) -> bool {
        let running = self.running.len();
        for Checked { login, accounts, proof } in self.checked.1.try_iter() {
            self.running.remove(&login);
            if proof.is_none() && Arc::ptr_eq(&accounts, &self.accounts) {
                if self.refused.len() == MAX_REFUSALS {
                    self.refused.clear();
                }
                self.refused.insert(login);
            }
            self.proofs.extend(proof);
        }
        self.running.len() < running
    }
}
