//! What the fuzzer does with each parser's input: read it, use what was read, and demand that what is
//! then written reads back. The library has this module only under `cargo fuzz` and `cargo test`.

mod system;

use std::path::Path;

use softprov_core::{
    diagnostic::{Findings, Severity, Source},
    formats::{
        ansible, database,
        legacy::{self, Expressible, Omissions, Precedence, softenv, software_env, sw},
        text,
        user_file::{self, Dialect},
    },
    model::{
        Arch, Blob, Database, Head, Lookup, Origin, Report, Rules, Shell, Stored, TreeSettings,
    },
    resolve::{Facts, Request, Resolution, Resolver, Statement},
};
use softprov_modulefiles::{
    Evaluation, LoadGraph, Move, Node, Placed, Sandbox, Tree, TreeFacts, user_files,
};
use softprov_products::{
    packages::{Requisite, Spec},
    udb,
    xdsa::{self, definitions, options::Options, psf},
};

use crate::{
    site::{NewFile, ROOT_FILE, Site, import},
    store::{
        Pack, Signed,
        patches::{PatchList, apply_patch, make_patch},
    },
};

/// It answers whether the input was read without an error.
pub type Parser = fn(&[u8]) -> bool;

pub const PARSERS: [(&str, Parser); 21] = [
    ("soft", |bytes| with_text(bytes, soft)),
    ("softenv", |bytes| with_text(bytes, soft_env)),
    ("user-file", |bytes| with_text(bytes, user_file)),
    ("site", |bytes| with_text(bytes, site)),
    ("database", database),
    ("udb", |bytes| with_text(bytes, udb)),
    ("definitions", |bytes| with_text(bytes, catalog)),
    ("psf", |bytes| with_text(bytes, specification)),
    ("specs", |bytes| with_text(bytes, specs)),
    ("records", records),
    ("ansible", |bytes| with_text(bytes, inventory)),
    ("tree", tree),
    ("modulefile", modulefile),
    ("patch", patch),
    ("pack", pack),
    ("certificate", system::certificate),
    ("known-hosts", system::known_hosts),
    ("credentials", system::credentials),
    ("program", system::program),
    ("tool-output", system::tool_output),
    ("shell-variables", system::shell_variables),
];

fn with_text(bytes: &[u8], read: fn(&Source, &mut Findings)) -> bool {
    let mut findings = Findings::default();
    text::decode("f", bytes.into(), &mut findings).inspect(|source| read(source, &mut findings));
    findings.iter().take(3).for_each(|finding| _ = finding.render());
    !findings.has_errors()
}

fn arch() -> Arch {
    "a".parse().unwrap()
}

fn log_in(database: &dyn Lookup, statements: &[Statement]) {
    let arch = arch();
    let resolved = Resolver::new(database, Facts::on(&arch)).resolve(Request::UserFile(statements));
    let Ok(Resolution { environment, .. }) = resolved else { return };
    [Shell::Sh, Shell::Csh, Shell::Fish]
        .iter()
        .for_each(|shell| _ = shell.statements(&environment));
}

fn compile(database: &Database) {
    assert_eq!(
        database::DatabaseFile::open(database::write(database))
            .and_then(|it| it.read_all())
            .unwrap(),
        *database
    );
    log_in(database, &Vec::from_iter(database.entries.keys().cloned().map(Statement::Use)));
    let mut expressible = Expressible::new(database);
    for text in [
        sw::write(&mut expressible, Origin::Declared),
        software_env::write(&mut expressible, &arch()),
    ] {
        let mut findings = Findings::default();
        legacy::read(&Source::new("written", &*text), &mut findings);
        assert!(!findings.has_errors(), "{text}\n{findings:?}");
    }
    softenv::write(database);
    softprov_modulefiles::generated::write(database, &arch(), &mut Omissions::default());
}

fn soft(source: &Source, findings: &mut Findings) {
    let file = legacy::read(source, findings);
    compile(&legacy::merge(vec![(source, file)], Precedence::Soft, findings).database());
}

fn soft_env(source: &Source, findings: &mut Findings) {
    let mut rules = Rules {
        architectures: softenv::architectures([source].into_iter(), [arch()].into()),
        ..Rules::default()
    };
    let file = softenv::read(source, &mut rules, findings);
    let mut merged = legacy::merge(vec![(source, file)], Precedence::SoftEnv, findings);
    softenv::settle_pointers(&mut merged, findings);
    compile(&Database { rules, ..merged.database() });
}

fn user_file(source: &Source, findings: &mut Findings) {
    let keys = Source::new("keys", "(a) /a - X 1\n(b) /b /b/man X $X-2\n(@default) a b\n");
    let database =
        legacy::merge(vec![(&keys, legacy::read(&keys, findings))], Precedence::Soft, findings)
            .database();
    for dialect in [Dialect::Software, Dialect::SoftEnv] {
        log_in(&database, &user_file::read(source, dialect, findings).statements);
        let mut arranged = user_file::Arrangement::new(&source.text, dialect);
        while arranged.items().count() > 1 {
            arranged.swap_with_next(0);
            arranged.remove(1);
        }
        assert!(user_file::Arrangement::new(&arranged.to_string(), dialect).items().count() <= 1);
    }
}

fn site(source: &Source, findings: &mut Findings) {
    // These would read this machine's files.
    if ["include", "knownHosts", "tree", "modules", "key:", "\\"]
        .iter()
        .any(|it| source.text.contains(it))
    {
        return;
    }
    let root = NewFile { path: ROOT_FILE.into(), text: source.text.clone() };
    match Site::load_with(Path::new("/nonexistent"), &[root], findings) {
        Ok(site) => compile(&site.database),
        Err(error) => findings.extend(error.downcast().unwrap()),
    }
}

/// The input is taken as the whole file, and as one record, which no checksum then guards.
fn database(bytes: &[u8]) -> bool {
    let entry = serde_json::from_slice(bytes).map(|entry| Database {
        entries: [("a".parse().unwrap(), entry)].into(),
        ..Database::default()
    });
    let file = entry.map_or(bytes.into(), |it| database::write(&it));
    let Ok(reader) = database::DatabaseFile::open(file) else { return false };
    log_in(&reader, &[Statement::Use("a".parse().unwrap())]);
    reader.read_all().is_ok()
}

fn udb(source: &Source, findings: &mut Findings) {
    let Some(read) = udb::read(source, findings) else { return };
    udb::print(&read, source, "a", udb::Listing::Db, &mut String::new(), findings);
    let mut architectures = [arch()].into();
    let product = udb::product(&read, source, "p", &mut architectures, findings);
    let written = Source::new(
        "written",
        udb::write(&product, &product.filesets[0], &architectures, &mut Omissions::default()),
    );
    assert!(udb::read(&written, &mut Findings::default()).is_some(), "{}", written.text);
}

fn catalog(source: &Source, findings: &mut Findings) {
    definitions::read_info(source, &mut Findings::default());
    let all = definitions::read(source, findings);
    if !findings.has_errors() {
        let written = definitions::write(&all, "distribution", definitions::Depth::Whole);
        let again = definitions::parse("written", written.as_bytes()).expect(&written);
        assert_eq!(again.select(&"*.*".parse().unwrap()), all.select(&"*.*".parse().unwrap()));
        assert!(
            again
                .files()
                .map(|it| (&it.path, it.mode, it.sums))
                .eq(all.files().map(|it| (&it.path, it.mode, it.sums)))
        );
    }
}

fn specification(source: &Source, findings: &mut Findings) {
    let psf = psf::read(source, &|path| Ok(path.replace('/', "\n")), findings);
    xdsa::products(&psf, ".", findings);
}

fn specs(source: &Source, findings: &mut Findings) {
    let text = "bundle\ntag B\ncontents P,r= B\nproduct\ntag P\nrevision 1.2\nsubproduct\ntag S\ncontents f S\nfileset\ntag f\n";
    let all = definitions::parse("f", text.as_bytes()).unwrap();
    for line in source.text.lines() {
        line.parse::<Spec>().iter().for_each(|spec| _ = all.select(spec));
        Requisite::list(line).iter().flatten().for_each(|it| _ = all.meeting(it));
        let _ = Options::new("swinstall").argument(line);
    }
    Options::new("swinstall").read(source, Severity::Warning, findings);
}

/// The hosts that are read without an error must make a valid site.
fn inventory(source: &Source, findings: &mut Findings) {
    let format = ansible::Format::of(&source.text).unwrap_or(ansible::Format::Ini);
    let hosts = ansible::read(&[(format, Source::new("f", &*source.text))], 1000, findings);
    if findings.has_errors() {
        return;
    }
    let hosts: Vec<_> =
        hosts.into_iter().map(|host| import::ImportedHost { host, arch: Some(arch()) }).collect();
    let written = import::hosts_file("f", &hosts).text;
    let text = format!("version: 1\nname: f\narchitectures: {{ a: {{}} }}\n{written}");
    let root = NewFile { path: ROOT_FILE.into(), text };
    let site = Site::load_with(Path::new("/nonexistent"), &[root], findings).expect(&written);
    assert_eq!(site.fleet.hosts.len(), hosts.len());
}

fn tree(bytes: &[u8]) -> bool {
    let Ok(tree) = Tree::unpack(bytes) else { return false };
    assert_eq!(Tree::unpack(&tree.pack()).unwrap(), tree);
    review(tree)
}

/// The input is taken as a Lua modulefile, as an rc file, and as a user's saved collection and startup file.
fn modulefile(bytes: &[u8]) -> bool {
    user_files::loaded_in_script(&String::from_utf8_lossy(bytes));
    user_files::in_collection(&String::from_utf8_lossy(bytes));
    let nodes = ["a/1.lua", "a/.modulerc.lua"].map(|path| (path.into(), Node::file(bytes)));
    review(Tree { nodes: nodes.into() })
}

/// Returns whether every modulefile of the tree is evaluated.
fn review(tree: Tree) -> bool {
    static SANDBOX: std::sync::LazyLock<Sandbox> = std::sync::LazyLock::new(Sandbox::default);
    let tree = tree.relocated(&[Move { from: "/old".into(), to: "/at".into() }]).into();
    let keep_removed = TreeSettings::USUAL_KEEP_REMOVED;
    let settings = TreeSettings { at: "/at".into(), roots: vec![String::new()], keep_removed };
    let trees = [("t".parse().unwrap(), Placed { settings, tree })].into();
    let graph = LoadGraph::new(&trees, &SANDBOX);
    graph.forest.defaults();
    graph.forest.modulefiles.keys().all(|path| {
        graph.loads_of(path);
        matches!(graph.evaluation(path).as_deref(), Some(Evaluation::Evaluated(_)))
    })
}

/// The input is taken as a patch, as two versions of a file, and as a list of patches.
fn patch(bytes: &[u8]) -> bool {
    const OLD: &[u8] = b"(gcc) /soft/gcc-13/bin /soft/gcc-13/share/man\n";
    const NEW: &[u8] = b"(gcc) /soft/gcc-14/bin /soft/gcc-14/share/man\n";
    let (old, new) = bytes.split_at(bytes.len() / 2);
    assert_eq!(apply_patch(old, &make_patch(old, new).unwrap(), Blob::of(new)).unwrap(), new);
    let applied = apply_patch(OLD, bytes, Blob::of(NEW)).inspect(|result| assert_eq!(result, NEW));
    applied.is_ok() || PatchList::from_bytes(bytes).is_ok()
}

/// A batch has the same framing as a pack of reports.
fn pack(bytes: &[u8]) -> bool {
    let pack = Pack::parse(bytes);
    pack.inspect(|pack| assert_eq!(Pack::parse(&pack.joined()).unwrap(), *pack)).is_ok()
}

/// A signer may be trusted and still wrong, so a record is tried without its signature too.
fn records(bytes: &[u8]) -> bool {
    let is_signed =
        Signed::<Head>::open(bytes.into()).is_ok() | Signed::<Report>::open(bytes.into()).is_ok();
    let head = Head::from_bytes(bytes).inspect(|head| {
        assert_eq!(
            Head::from_bytes(&head.to_bytes()).unwrap().last_stage().name,
            head.last_stage().name
        )
    });
    let report = Report::from_bytes(bytes)
        .map(Report::shortened)
        .inspect(|it| assert_eq!(Report::from_bytes(&it.to_bytes()).unwrap(), *it));
    is_signed || head.is_ok() || report.is_ok() || TreeFacts::from_bytes(bytes).is_ok()
}

/// A seed whose name starts with `fault` once made a parser fail. Any other must be valid.
#[test]
fn every_seed_is_read() {
    for (name, parser) in PARSERS {
        let seeds = std::fs::read_dir(format!(
            "{}/../testenv/fuzz/seeds/{name}",
            env!("CARGO_MANIFEST_DIR")
        ));
        for path in seeds.unwrap().map(|it| it.unwrap().path()) {
            let is_fault = path.file_name().unwrap().to_string_lossy().starts_with("fault");
            assert!(parser(&std::fs::read(&path).unwrap()) || is_fault, "{path:?}");
        }
    }
}
