//! Bringing a host's products to those of a release, together with the switch to it.

use std::{
    cell::RefCell,
    collections::{BTreeSet, HashMap},
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use softprov_schema::Text;

use super::{
    Root,
    configuration::{CONFIGURATION, configuration},
    root::Unpacked,
};
use crate::{
    catalog::{Installation, Level, Refused, Switch, Target, Tree, state},
    diagnostic::listed,
    disk,
    formats::xdsa::{definitions, options::Options},
    model::{
        Digest, Manifest,
        software::{Collection, File, HostPath, Id, Kind, Paths, Product, Selected},
    },
    store::Reader,
};

const CATALOG: &str = "catalog";

pub struct Delivery<'a> {
    pub root: &'a Root,
    pub store: &'a Reader<'a>,
    /// The folder that stands for the host's `/`; none for a directory host whose entry names none.
    pub files: Option<&'a Path>,
    pub is_directory_host: bool,
    /// A host's checks never block a rollback, and neither do scripts or requisites.
    pub is_rollback: bool,
}

/// The products that an unpacked release has.
pub fn products(root: &Root, unpacked: &Unpacked) -> Result<Vec<Product>> {
    let path = root.file(unpacked, Manifest::PRODUCTS);
    let is_listed = || {
        root.parsed_manifest(unpacked)
            .is_some_and(|it| it.products().any(|(arch, _)| *arch == unpacked.arch))
    };
    let bytes =
        disk::read_if_present(&path, u32::MAX.into())?.filter(|_| is_listed()).unwrap_or_default();
    Ok(definitions::parse(&path.to_string_lossy(), &bytes)?.products)
}

/// A file's contents, fetched one piece at a time.
struct Pieces<'a> {
    store: &'a Reader<'a>,
    pending: std::vec::IntoIter<Digest>,
    piece: io::Cursor<Vec<u8>>,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.piece.read(buffer)?;
            let Some(digest) = (length == 0).then(|| self.pending.next()).flatten() else {
                return Ok(length);
            };
            self.piece = Default::default();
            *self.piece.get_mut() = self
                .store
                .piece(digest, Manifest::PIECE)
                .map_err(|error| io::Error::other(format!("{error:#}")))?;
        }
    }
}

/// Whether a record is still what installing the product made of it.
fn is_record_of(record: &Product, product: &Product) -> bool {
    record.attributes.get(DIGEST) == product.attributes.get(DIGEST)
        && !record.attributes.has(crate::catalog::BY_HAND)
        && record.filesets.len() == product.filesets.len()
        && record.filesets.iter().all(state::is_whole)
}

/// The attribute that tells which state of a site's product is installed.
const DIGEST: &str = "site_digest";

fn stamped(mut product: Product) -> Product {
    let mut text = String::new();
    definitions::write_product(&mut text, &product, definitions::Depth::Whole);
    product.attributes.set(DIGEST, Digest::of(text));
    product
}

fn paths(list: &Option<Vec<Text>>) -> Result<Vec<HostPath>> {
    let path = |text: &Text| {
        text.value
            .parse()
            .ok()
            .filter(|_| text.value.starts_with('/'))
            .with_context(|| format!("`{}` in {CONFIGURATION} is no absolute path", text.value))
    };
    list.iter().flatten().map(path).collect()
}

/// What is to be on the host.
pub struct Wanted {
    pub own: Vec<Product>,
    /// Those of the other stages, each after its stage; and after none, those of the release before.
    pub others: Vec<(Option<String>, Product)>,
    /// Those of the release that the host runs.
    pub running: Vec<Product>,
}

impl Delivery<'_> {
    fn catalog(&self, tree: &Tree, options: &Options) -> Result<PathBuf> {
        Ok(match self.is_directory_host {
            true => tree.real_path(&options.get("installed_software_catalog").parse()?)?,
            false => self.root.0.canonicalize()?.join(CATALOG),
        })
    }

    /// `conclude` checks the release once its files are there, and gives the switch to it. What comes
    /// back are the products of other stages that the host lacks, each after its stage.
    pub fn run(
        &self,
        wanted: Wanted,
        notes: &mut Vec<String>,
        conclude: impl FnOnce() -> Result<Option<Switch>>,
    ) -> Result<Vec<(String, String)>> {
        let mut options = Options::new("swinstall");
        if self.is_rollback {
            options.argument("enforce_scripts=false enforce_dependencies=false")?;
        }
        let lacking = |others: &[(Option<String>, Product)]| {
            others
                .iter()
                .filter_map(|(stage, it)| Some((stage.clone()?, it.tag().to_owned())))
                .collect()
        };
        if !wanted.own.is_empty()
            || !wanted.others.is_empty() && configuration(self.root)?.every_stage == Some(true)
        {
            let refusal = || {
                Refused(vec![
                    "the release has products, and the host's entry has no `files` to put them in"
                        .into(),
                ])
            };
            disk::create_public_dir(self.files.ok_or_else(refusal)?)?;
        }
        let tree = self.files.filter(|it| it.exists()).map(Tree::open).transpose()?;
        let catalog = tree.as_ref().map(|tree| self.catalog(tree, &options)).transpose()?;
        let Some((tree, catalog)) = tree.zip(catalog).filter(|(_, it)| {
            it.exists()
                || !wanted.own.is_empty()
                || !wanted.others.is_empty()
                || !wanted.running.is_empty()
        }) else {
            return switch(conclude).map(|()| lacking(&wanted.others));
        };

        let allowed = configuration(self.root)?;
        let destinations = if self.is_directory_host {
            vec![HostPath::root()]
        } else {
            paths(&allowed.destinations)?
        };
        let (shared, reader) = (paths(&allowed.shared)?, tree.fork());
        let is_shared = |product: &Product| {
            product.files().all(|file| shared.iter().any(|it| file.path.beneath(it).is_some()))
        };
        let is_there = |file: &File| {
            reader.look(&file.path).is_ok_and(|it| {
                it.is_some_and(|it| {
                    file.is_volatile || file.sums.size.is_none_or(|size| size == it.size)
                })
            })
        };
        let Wanted { mut own, mut others, mut running } = wanted;
        let awaited: Vec<_> = own.extract_if(.., |it| is_shared(it)).collect();
        for product in &awaited {
            match product.files().find(|it| !is_there(it)) {
                Some(file) if running.contains(product) => {
                    notes.push(format!("{} is missing on the shared storage", file.path))
                }
                Some(file) => bail!("{} is not on the shared storage yet", file.path),
                None => {}
            }
        }
        running.retain(|it| !is_shared(it));
        others.retain(|(_, it)| !(is_shared(it) && it.files().all(is_there)));
        for (stage, product) in
            others.iter().filter(|(_, it)| allowed.every_stage == Some(true) && !is_shared(it))
        {
            if !add_beside(&mut own, product) {
                notes.extend(stage.as_ref().map(|it| {
                    format!(
                        "{} of {it} waits for promotion, since it would replace files in use",
                        product.tag()
                    )
                }));
            }
        }
        others.retain(|(_, it)| !own.contains(it));

        let mut tree = tree.confined(destinations, shared.clone());
        tree.forbid(&self.root.0);
        let heard = RefCell::new(Vec::new());
        let tell = |level, text| heard.borrow_mut().extend((level != Level::Note).then_some(text));
        let delivered = Target::open(tree, &catalog, &options, &tell).locked().and_then(|target| {
            let job = Job {
                delivery: self,
                target: &target,
                runs_scripts: allowed.allow_scripts == Some(true),
                allows_set_id: allowed.allow_set_id == Some(true),
            };
            job.run(
                own.into_iter().map(stamped).collect(),
                running.into_iter().map(stamped).collect(),
                conclude,
            )
        });
        notes.extend(heard.take());
        delivered.map(|()| lacking(&others))
    }
}

/// Adds another release's product, if that replaces no file. It may have files beyond those of the same revision.
fn add_beside(all: &mut Vec<Product>, product: &Product) -> bool {
    let files: HashMap<_, _> = product.files().map(|it| (&it.path, it)).collect();
    let is_kept = |own: &File| files.get(&own.path).is_some_and(|it| it.is_like(own));
    let taken = Paths::of(
        all.iter()
            .filter(|it| !it.is_same_as(product))
            .flat_map(Product::files)
            .filter(|it| !is_kept(it)),
    );
    let fits = product.files().all(|it| !taken.clash_with(it))
        && all.iter().filter(|it| it.is_same_as(product)).flat_map(Product::files).all(is_kept);
    if fits {
        all.retain(|it| !it.is_same_as(product));
        all.push(product.clone());
    }
    fits
}

fn switch(conclude: impl FnOnce() -> Result<Option<Switch>>) -> Result<()> {
    conclude()?.map_or(Ok(()), |it| disk::relink(&it.link, &it.target))
}

struct Job<'a> {
    delivery: &'a Delivery<'a>,
    target: &'a Target<'a>,
    runs_scripts: bool,
    allows_set_id: bool,
}

impl<'a> Job<'a> {
    fn contents(&self, file: &File) -> Result<Box<dyn Read + 'a>> {
        Ok(Box::new(Pieces {
            store: self.delivery.store,
            pending: file.pieces().into_iter(),
            piece: Default::default(),
        }))
    }

    fn warn(&self, text: String) {
        (self.target.tell)(Level::Warning, text)
    }

    fn run(
        &self,
        wanted: Vec<Product>,
        running: Vec<Product>,
        conclude: impl FnOnce() -> Result<Option<Switch>>,
    ) -> Result<()> {
        let mut installed = self.target.catalog.read()?;
        let (kept, new): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .partition(|product| installed.products.iter().any(|it| is_record_of(it, product)));
        let repaired = self.repair(&installed, &kept);
        let is_other_state = |product: &Product| {
            installed.products.iter().any(|it| {
                it.is_same_as(product)
                    && !["", product.attributes.get(DIGEST)].contains(&it.attributes.get(DIGEST))
            })
        };
        for product in new.iter().filter(|it| running.contains(it) && !is_other_state(it)) {
            self.warn(format!("repaired the catalog's record of {}", product.tag()));
        }

        let is_managed = |record: &Product| {
            record.attributes.has(Product::SITE)
                || running.iter().chain(&new).any(|it| it.is_same_as(record))
        };
        let old: BTreeSet<Id> = installed
            .filesets()
            .filter(|(_, it, _)| is_managed(it) && kept.iter().all(|kept| !kept.is_same_as(it)))
            .map(|(id, ..)| id)
            .collect();
        // What was added to the site's products by hand is not the site's to remove.
        old.iter().for_each(|id| {
            installed.fileset_mut(*id).files.retain(|it| it.other.get(File::ADDED_BY) != "hand")
        });
        let taken = Paths::of(new.iter().flat_map(Product::files));
        let is_updated = |record: &Product| {
            new.iter().any(|it| (it.tag(), it.location()) == (record.tag(), record.location()))
                || record.files().any(|it| taken.clash_with(it))
        };
        let has_scripts =
            |record: &Product| self.runs_scripts && record.all_controls().next().is_some();
        let (replaced, leaving): (BTreeSet<_>, BTreeSet<_>) = old.iter().partition(|(p, _)| {
            is_updated(&installed.products[*p]) || !has_scripts(&installed.products[*p])
        });
        let leftovers =
            installed.part(&Selected { filesets: leaving.clone(), ..Selected::default() });
        let recorded = Paths::of(installed.files());
        let lost = running
            .iter()
            .filter(|it| !kept.contains(it))
            .flat_map(Product::files)
            .filter(|it| it.kind != Kind::Directory && !recorded.has(&it.path));
        let unrecorded: Vec<_> = lost.cloned().collect();

        if new.is_empty() && replaced.is_empty() && unrecorded.is_empty() {
            switch(conclude)?;
        } else {
            let incoming = Collection { products: self.consented(new)?, ..Collection::default() };
            let installation = Installation {
                installed: &installed,
                incoming: incoming.clone(),
                replaced,
                leaving,
                unrecorded,
                contents: &|file| self.contents(file),
            };
            self.target.install(installation, false, conclude)?;
            if self.target.configures() {
                self.target.configure(&incoming, false)?;
            }
        }
        if !leftovers.products.is_empty() {
            let installed = self.target.catalog.read()?;
            let gone = leftovers
                .filesets()
                .filter_map(|(_, product, fileset)| installed.find(product, fileset))
                .collect();
            self.target
                .remove(&installed, &gone, false)
                .map_err(|error| self.warn(format!("{error:#}")))
                .ok();
        }
        repaired
    }

    /// Refuses what the host does not allow. A rollback goes without the scripts instead.
    fn consented(&self, mut products: Vec<Product>) -> Result<Vec<Product>> {
        let set_id = listed(
            products
                .iter()
                .flat_map(Product::files)
                .filter(|it| it.is_set_id() && !self.allows_set_id)
                .map(|it| &it.path),
        );
        let scripted = listed(
            products
                .iter()
                .filter(|it| !self.runs_scripts && it.all_controls().next().is_some())
                .map(Product::tag),
        );
        let set_id = (!set_id.is_empty()).then(|| {
            format!("{set_id}: a set-id mode needs `allowSetId: true` in {CONFIGURATION}")
        });
        let scripted = (!scripted.is_empty()).then(|| {
            format!("{scripted}: control scripts need `allowScripts: true` in {CONFIGURATION}")
        });
        if let Some(problem) = scripted.clone().filter(|_| self.delivery.is_rollback) {
            self.warn(problem);
            for product in &mut products {
                product.controls.clear();
                product.filesets.iter_mut().for_each(|it| it.controls.clear());
            }
        }
        Refused::unless_none(
            set_id.into_iter().chain(scripted.filter(|_| !self.delivery.is_rollback)),
        )
        .map(|()| products)
    }

    fn repair(&self, installed: &Collection, kept: &[Product]) -> Result<()> {
        let filesets = installed
            .filesets()
            .filter(|(_, record, _)| kept.iter().any(|it| it.is_same_as(record)))
            .map(|(id, ..)| id)
            .collect();
        let drift = if kept.is_empty() {
            Vec::new()
        } else {
            self.target.recent_drift(installed, &filesets)
        };
        if drift.is_empty() {
            return Ok(());
        }
        let sources: HashMap<_, _> =
            kept.iter().flat_map(Product::files).map(|it| (&it.path, it)).collect();
        // What a script has made or changed is not in the release.
        let drift: Vec<_> = drift
            .iter()
            .filter(|it| sources.get(&it.file.path).is_some_and(|own| own.is_like(it.file)))
            .collect();
        let contents = |file: &File| self.contents(sources.get(&file.path).unwrap_or(&file));
        // It is not the release's fault, so it must not count as a refusal.
        let repaired = self
            .target
            .repair(installed, drift, &contents, |it| self.warn(format!("repaired {it}")));
        repaired.map_err(|error| anyhow::anyhow!("cannot repair what has drifted: {error:#}"))
    }
}
