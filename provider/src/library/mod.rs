//! The public library: [`Provider`], its options and its results.
//!
//! The public types hold plain strings and numbers, and none of the types of the inner crates, so
//! that those stay free to change. The command line calls the same methods. It prints more detail
//! than the library promises, which it finds in the fields that are private to this crate.

mod error;
mod options;
mod results;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use softprov_core::diagnostic::{Findings, counted};
use softprov_system::machine;

use crate::{
    release::{self, Release},
    site::{ROOT_FILE, Site},
    status::Survey,
    workflow::{
        Checkout, Ending, Event, Operation, contents,
        review::{Against, Reviewer},
        trees,
    },
};
pub use error::{Error, ErrorKind};
pub(crate) use options::check_reason;
pub use options::{ApplyOptions, ChangeOptions, DiffOptions, PromoteOptions, RollbackOptions};
pub use results::{
    Change, ChangeKind, Diff, Finding, GateAnswer, HostState, HostStatus, Outcome, Severity,
    StageStatus, Status, Validation, Verdict,
};

/// Learns of warnings and steps as they happen, before a method returns.
pub(crate) trait Observer: Send + Sync {
    fn findings(&self, findings: &Findings);
    fn operation_starts(&self);
    fn event(&self, event: Event);
}

/// A site, with its store and its hosts.
///
/// Each method reads the site's files and the store afresh, and does what the command of the same
/// name does. None prints anything. The signing key and the credentials for S3 come from the same
/// files and environment variables as for the command.
///
/// ```no_run
/// use softprov::{ApplyOptions, PromoteOptions, Provider};
///
/// let provider = Provider::open("mysite")?;
/// if provider.apply(&ApplyOptions::default())?.is_done {
///     let promotion = provider.promote(&PromoteOptions::default())?;
///     println!("promoted: {}", promotion.is_done);
/// }
/// # Ok::<(), softprov::Error>(())
/// ```
#[derive(Clone)]
pub struct Provider {
    dir: PathBuf,
    denies_warnings: bool,
    observer: Option<Arc<dyn Observer>>,
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Provider").field("dir", &self.dir).finish_non_exhaustive()
    }
}

impl Provider {
    /// Opens the site in a folder. The site need not be valid, so that a rollback is always possible.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let dir = dir.as_ref();
        // Opening the checkout says why the file is missing or cannot be read.
        if !dir.join(ROOT_FILE).exists() {
            Checkout::open(dir, &mut Findings::default()).map_err(Error::new)?;
        }
        // The program may change its working directory later.
        let dir = std::path::absolute(dir).map_err(|error| Error::new(error.into()))?;
        Ok(Self { dir, denies_warnings: false, observer: None })
    }

    /// Turns warnings about the site into errors, as `--deny-warnings` does. Only `validate` looks
    /// for the likely mistakes, such as a reference to a variable that nothing sets.
    #[must_use]
    pub fn deny_warnings(self, deny: bool) -> Self {
        Self { denies_warnings: deny, ..self }
    }

    /// Checks the site. An invalid site is no error here: the result lists all that is wrong.
    pub fn validate(&self) -> Result<Validation, Error> {
        let mut findings = Findings::denying_warnings(self.denies_warnings);
        let checked = Site::load(&self.dir, &mut findings).and_then(|site| {
            release::compile(&site, Default::default(), &site.targets, &mut findings);
            site.lint(&mut findings);
            match trees::read(&site) {
                Ok(read) => trees::lint(&site, &read, &mut findings),
                Err(error) => _ = findings.error(format!("{error:#}")),
            }
            findings.refuse_errors()?;
            Ok(site)
        });
        let site = match checked {
            Ok(site) => site,
            Err(error) => return Ok(Validation::new(error.downcast().map_err(Error::new)?, None)),
        };
        let contents = release::describe_counts(
            &site.database,
            site.trees.values().flat_map(|own| own.keys()),
        );
        let summary = format!(
            "{} is valid: {contents}, {}, {}",
            site.access.name,
            counted(site.database.rules.architectures.len(), "architecture"),
            counted(site.fleet.hosts.len(), "host")
        );
        Ok(Validation::new(findings, Some(summary)))
    }

    /// Works out what applying the site would change.
    pub fn diff(&self, options: &DiffOptions) -> Result<Diff, Error> {
        self.call(|warnings| {
            options.check()?;
            let reviewer = Reviewer {
                homes: options.users.as_deref(),
                commands: options.commands.as_deref(),
                plan: options.save_plan.as_deref(),
            };
            let from = match &options.from {
                Some(from) => Against::StageOrRelease(from),
                None => Against::Stage(options.stage.as_deref()),
            };
            if let Some(to) = &options.to {
                let review = reviewer.within_store(&self.checkout(warnings)?, from, to)?;
                return Ok(Diff::new(review, warnings));
            }
            let (site, release) = self.compile(warnings)?;
            let review = match &options.against {
                Some(revision) => {
                    reviewer.against_revision(&self.dir, &site, &release, revision)?
                }
                None => {
                    let checkout = Checkout::new(&self.dir, site.access.clone())?;
                    reviewer.against_store(&checkout, &site, &release, from)?
                }
            };
            Ok(Diff::new(review, warnings))
        })
    }

    /// Publishes the site to the stages up to the first gate, and pushes it.
    pub fn apply(&self, options: &ApplyOptions) -> Result<Outcome, Error> {
        let stage = options.stage.as_deref();
        let prepare = |operation: &mut Operation| {
            if options.new_store {
                operation.start_new_store();
            }
        };
        match &options.plan {
            Some(plan) => self.operate_on_head(&options.change, |operation| {
                prepare(operation);
                operation.apply_plan(plan, stage)
            }),
            None => self.operate_on_site(&options.change, |operation, site, release| {
                prepare(operation);
                operation.apply(site, release, stage)
            }),
        }
    }

    /// Moves a release to the next stage, if the gate passes.
    pub fn promote(&self, options: &PromoteOptions) -> Result<Outcome, Error> {
        if options.change.force && options.change.reason.is_none() {
            return Err(Error::new(anyhow::anyhow!("to override a gate, give a reason")));
        }
        self.operate_on_head(&options.change, |operation| {
            operation.promote(options.release.as_deref(), options.wait)
        })
    }

    /// Takes a release off every stage that has it.
    pub fn rollback(&self, options: &RollbackOptions) -> Result<Outcome, Error> {
        self.operate_on_head(&options.change, |operation| {
            operation.rollback(options.release.as_deref(), options.to.as_deref())
        })
    }

    /// Tells where each stage and each host stands.
    pub fn status(&self) -> Result<Status, Error> {
        self.status_of(&[])
    }
}

impl Provider {
    /// For the command line, which leaves it to each command to say that there is no site.
    pub(crate) fn observed(dir: &Path, observer: Arc<dyn Observer>) -> Self {
        Self { dir: dir.to_owned(), denies_warnings: false, observer: Some(observer) }
    }

    /// The status with only the hosts that some names or globs stand for, or with all if there are none.
    pub(crate) fn status_of(&self, hosts: &[String]) -> Result<Status, Error> {
        self.call(|warnings| {
            let checkout = self.checkout(warnings)?;
            let mut published = None;
            if let Some(head) = checkout.head()? {
                let survey = Survey::read(&checkout.store, &head)?;
                let mut status = survey.status(&checkout.store, machine::now())?;
                if !hosts.is_empty() {
                    survey.explain(&mut status.hosts, &survey.hosts_named(hosts)?);
                }
                published = Some(status);
            } else if checkout.access.store.is_some() {
                self.with_findings(warnings, |findings| {
                    findings
                        .warning(format!("the store {} has no head", checkout.describe_store()))
                        .help("if the site has been published before, check that the store is mounted");
                    Ok(())
                })?;
            }
            Ok(Status::new(&checkout.access.name, published, warnings))
        })
    }

    /// Runs an operation that needs only the store, whatever state the site's files are in.
    pub(crate) fn operate_on_head(
        &self,
        options: &ChangeOptions,
        command: impl FnOnce(&mut Operation) -> anyhow::Result<Ending>,
    ) -> Result<Outcome, Error> {
        self.call(|warnings| {
            let checkout = self.checkout(warnings)?;
            self.operate(&checkout, options, warnings, command)
        })
    }

    /// Runs an operation that publishes the site, which must be valid.
    pub(crate) fn operate_on_site(
        &self,
        options: &ChangeOptions,
        command: impl FnOnce(&mut Operation, &Site, &Release) -> anyhow::Result<Ending>,
    ) -> Result<Outcome, Error> {
        self.call(|warnings| {
            let (site, release) = self.compile(warnings)?;
            let checkout = Checkout::new(&self.dir, site.access.clone())?;
            self.operate(&checkout, options, warnings, |operation| {
                command(operation, &site, &release)
            })
        })
    }

    fn operate(
        &self,
        checkout: &Checkout,
        options: &ChangeOptions,
        warnings: &[Finding],
        command: impl FnOnce(&mut Operation) -> anyhow::Result<Ending>,
    ) -> anyhow::Result<Outcome> {
        if let Some(observer) = &self.observer {
            observer.operation_starts();
        }
        let outcome = Mutex::new(Outcome::new(warnings));
        let tell = |event| {
            outcome.lock().unwrap_or_else(PoisonError::into_inner).record(&event);
            if let Some(observer) = &self.observer {
                observer.event(event);
            }
        };
        let ending =
            command(&mut Operation::new(checkout, options.terms()?, options.limits(), &tell))?;
        let outcome = outcome.into_inner().unwrap_or_else(PoisonError::into_inner);
        Ok(Outcome { is_done: ending == Ending::Done, ..outcome })
    }

    fn compile(&self, warnings: &mut Vec<Finding>) -> anyhow::Result<(Site, Release)> {
        self.with_findings(warnings, |findings| {
            let site = Site::load(&self.dir, findings)?;
            let contents = contents::gather(&site, &self.dir)?;
            let release = release::compile(&site, contents, &site.targets, findings);
            Ok((site, release))
        })
    }

    pub(crate) fn checkout(&self, warnings: &mut Vec<Finding>) -> anyhow::Result<Checkout> {
        self.with_findings(warnings, |findings| Checkout::open(&self.dir, findings))
    }

    /// Runs work that may warn. Its warnings are collected, or become its error if they are denied.
    pub(crate) fn with_findings<T>(
        &self,
        warnings: &mut Vec<Finding>,
        work: impl FnOnce(&mut Findings) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut findings = Findings::denying_warnings(self.denies_warnings);
        let result = work(&mut findings);
        if result.is_ok() {
            findings.refuse_errors()?;
        }
        warnings.extend(findings.iter().map(Finding::new));
        if let Some(observer) = &self.observer {
            observer.findings(&findings);
        }
        result
    }

    /// Runs the body of a public method, with a list for its warnings.
    fn call<T>(
        &self,
        body: impl FnOnce(&mut Vec<Finding>) -> anyhow::Result<T>,
    ) -> Result<T, Error> {
        body(&mut Vec::new()).map_err(Error::new)
    }
}
