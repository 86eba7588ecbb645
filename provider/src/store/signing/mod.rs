//! A key that signs records. Its private half is in a file, perhaps under a passphrase, or in ssh-agent.

pub mod key_file;
mod passphrase;
mod ssh_agent;

use std::{
    path::{Path, PathBuf},
    sync::{Mutex, OnceLock, PoisonError},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use softprov_core::model::{PublicKey, Stored};
use softprov_system::disk::{self, Readers};
use ssh_key::{HashAlg, LineEnding, PrivateKey, SshSig, private::Ed25519Keypair, public::KeyData};

use super::signed::{Signed, namespace};
use key_file::KeyFile;
use passphrase::Prompt;
use ssh_agent::SshAgent;

/// The variable in which an operator names the signing key. Only that key may ask for a passphrase.
/// Any other, such as an agent's host key, is used where nobody is there to answer.
const KEY_VARIABLE: &str = "SOFTPROV_SIGNING_KEY";

/// The keys whose passphrase this process has been given. One command reads its key several times,
/// as `rollout` does for each stage, and must ask only once.
static DECRYPTED_KEYS: Mutex<Vec<PrivateKey>> = Mutex::new(Vec::new());

pub struct SigningKey {
    path: PathBuf,
    file: KeyFile,
    /// Chosen at the first signature, while other threads wait. A failure is kept too, so that
    /// they do not each ask again.
    signer: OnceLock<Result<Signer, String>>,
}

/// What makes the signatures.
enum Signer {
    Memory(Box<PrivateKey>),
    Agent(SshAgent),
}

impl SigningKey {
    /// Reads a private or a public key. This never asks for a passphrase and needs no ssh-agent.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), file: KeyFile::read(path)?, signer: OnceLock::new() })
    }

    /// Makes a key at `path`. If another process makes one first, that one is the key.
    pub fn create(path: &Path) -> Result<Self> {
        let mut seed = [0; 32];
        ssh_key::getrandom::fill(&mut seed).context("the system gives no random numbers")?;
        let key = PrivateKey::from(Ed25519Keypair::from_seed(&seed));
        disk::create_unless_present(
            path,
            key.to_openssh(LineEnding::LF)?.as_bytes(),
            Readers::Owner,
        )?;
        Self::read(path)
    }

    pub fn public(&self) -> PublicKey {
        self.file.public().into()
    }

    /// Asks for the passphrase, or finds the key in ssh-agent, now and not at the first signature.
    pub fn unlock(&self) -> Result<()> {
        self.signer().map(drop).with_context(|| format!("cannot sign with {}", self.path.display()))
    }

    pub fn sign<T: Stored>(&self, record: T) -> Result<Signed<T>> {
        let mut bytes = record.to_bytes();
        let signature = self
            .signature(&namespace::<T>(), &bytes)
            .with_context(|| format!("cannot sign the {} with {}", T::WHAT, self.path.display()))?;
        bytes.extend(signature.to_pem(LineEnding::LF)?.into_bytes());
        Ok(Signed { record, signer: self.public(), bytes })
    }

    /// Returns a signature that is verified to be by this key. Hosts would refuse any other, and
    /// so would the next command that reads the head.
    fn signature(&self, namespace: &str, message: &[u8]) -> Result<SshSig> {
        let public = self.file.public();
        let signature = match self.signer()? {
            Signer::Memory(key) => key.sign(namespace, HashAlg::Sha512, message)?,
            Signer::Agent(agent) => agent.sign(namespace, message)?,
        };
        ssh_key::PublicKey::from(public.clone()).verify(namespace, message, &signature).map_err(
            |_| anyhow!("the signature that came back is not by this key: check the key's file and ssh-agent"),
        )?;
        Ok(signature)
    }

    fn signer(&self) -> Result<&Signer> {
        let signer =
            self.signer.get_or_init(|| self.find_signer().map_err(|error| format!("{error:#}")));
        signer.as_ref().map_err(|message| anyhow!("{message}"))
    }

    /// Like `ssh-keygen -Y sign`, prefers ssh-agent to asking for a passphrase.
    fn find_signer(&self) -> Result<Signer> {
        if let KeyFile::Private(key) = &self.file
            && !key.is_encrypted()
        {
            return Ok(Signer::Memory(key.clone()));
        }
        let public = self.file.public();
        // The lock is held during the prompt, so that two prompts cannot share the terminal.
        let mut decrypted_keys = DECRYPTED_KEYS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(key) = decrypted_keys.iter().find(|key| key.public_key().key_data() == public) {
            return Ok(Signer::Memory(Box::new(key.clone())));
        }
        let why_no_agent = match SshAgent::holding(public) {
            Ok(agent) => return Ok(Signer::Agent(agent)),
            Err(error) => format!("{error:#}"),
        };
        let (path, key) = match &self.file {
            KeyFile::Private(key) => (self.path.clone(), key.clone()),
            KeyFile::Public(_) => private_half(&self.path, public)?.with_context(|| {
                format!(
                    "it is a public key with no private key beside it, and {why_no_agent}: add the private key to ssh-agent with `ssh-add`, or name its file instead"
                )
            })?,
        };
        if !key.is_encrypted() {
            return Ok(Signer::Memory(key));
        }
        let passphrase = self.ask_for_passphrase(&path, &why_no_agent)?;
        let key = key.decrypt(passphrase).map_err(|_| {
            anyhow!(
                "the passphrase is wrong: try again, or add the key to ssh-agent with `ssh-add`"
            )
        })?;
        decrypted_keys.push(key.clone());
        Ok(Signer::Memory(Box::new(key)))
    }

    fn ask_for_passphrase(&self, private_file: &Path, why_no_agent: &str) -> Result<Vec<u8>> {
        let remedy = "add the key to ssh-agent with `ssh-add`, or use a key without a passphrase";
        ensure!(
            std::env::var_os(KEY_VARIABLE).is_some_and(|named| self.path == Path::new(&named)),
            "it has a passphrase, which softprov asks for only if {KEY_VARIABLE} names the key, and {why_no_agent}: {remedy}"
        );
        let Some(prompt) = Prompt::available() else {
            bail!(
                "it has a passphrase, there is no terminal or SSH_ASKPASS to ask for it, and {why_no_agent}: {remedy}"
            );
        };
        prompt.ask(&format!("Enter passphrase for {}: ", private_file.display()))
    }
}

/// For `NAME.pub`, returns the path `NAME` and the private key there. Returns `None` if there is
/// no such file.
fn private_half(path: &Path, public: &KeyData) -> Result<Option<(PathBuf, Box<PrivateKey>)>> {
    let beside = path.with_extension("");
    if path.extension().is_none_or(|extension| extension != "pub") || !disk::exists(&beside)? {
        return Ok(None);
    }
    match KeyFile::read(&beside)? {
        KeyFile::Private(key) if key.public_key().key_data() == public => Ok(Some((beside, key))),
        _ => bail!(
            "{} is not the private half of this key: name the file of the right private key, or add it to ssh-agent with `ssh-add`",
            beside.display()
        ),
    }
}
