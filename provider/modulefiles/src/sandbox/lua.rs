//! Runs a modulefile in Lua 5.4, with only Lmod's functions and the pure parts of the standard library.

use std::{
    cell::RefCell,
    rc::Rc,
    sync::mpsc::{self, Receiver, Sender},
    time::Instant,
};

use mlua::{
    HookTriggers, IntoLuaMulti, Lua, LuaOptions, MultiValue, StdLib, Table, Value, VmState,
    chunk::ChunkMode,
};

use super::{
    MEMORY_LIMIT, TIME_LIMIT, Verb,
    run::{Ending, Run, Stop},
};

const PURE: &str =
    "assert error ipairs math next pairs pcall select string table tonumber tostring type";
/// The functions that [`call`] implements.
const FUNCTIONS: &str = "LmodBreak LmodError LmodMessage LmodMsgRaw LmodSystemError LmodWarning \
    add_property always_load always_unload append_path atleast barefilename between colorize complete \
    conflict depends_on depends_on_any dirname execute extensions family forbid help hide hide_modulefile \
    hide_version hierarchyA isDir isFile isPending is_spider isloaded latest load load_any mode \
    module_alias module_version myFileName myModuleFullName myModuleName myModuleVersion pathJoin \
    prepend_path prereq prereq_any print pushenv remove_path remove_property requireFullName set_alias \
    set_shell_function setenv try_add try_load uncomplete unload unset_alias unset_shell_function \
    unsetenv whatis";
/// What Lmod offers besides. All of it reads or changes the host, or depends on the user's command.
const DECLINED: &str = "LmodVersion UUIDString abspath capture convertToCanonical dofile extname \
    haveDynamicMPATH inherit isAvail isDefined isNotDefined loaded_modules loadfile mgrload \
    mkdir_recursive myModuleUsrName myShellName myShellType path_regularize purge removeExt require \
    source_sh splitFileName subprocess userInGroup userInGroups";
const DECLINED_LIBRARIES: [&str; 6] = ["dbg", "io", "lfs", "os", "package", "posix"];

type Job = (Run, Vec<u8>);
type Outcome = (Run, Ending);
type SharedRun = Rc<RefCell<Run>>;

/// Lua runs in a thread of its own, because one call such as `string.find` can take for ever and
/// cannot be interrupted. Such a thread is left behind.
#[derive(Default)]
pub struct Interpreter(Option<(Sender<Job>, Receiver<Outcome>)>);

impl Interpreter {
    pub fn run(&mut self, mut run: Run, bytes: &[u8]) -> (Run, Ending) {
        let (jobs, results) = self.0.get_or_insert_with(|| {
            let (job_sender, jobs) = mpsc::channel::<Job>();
            let (results, result_receiver) = mpsc::channel();
            std::thread::spawn(move || {
                jobs.iter().try_for_each(|(run, bytes)| results.send(execute(run, &bytes)).ok())
            });
            (job_sender, result_receiver)
        });
        let _ = jobs.send((run.clone(), bytes.to_vec()));
        results.recv_timeout(2 * TIME_LIMIT).unwrap_or_else(|_| {
            self.0 = None;
            run.decline("takes too long");
            let ending = run.ending.clone().unwrap_or(Ending::Finished);
            (run, ending)
        })
    }
}

fn execute(run: Run, bytes: &[u8]) -> (Run, Ending) {
    let shared = Rc::new(RefCell::new(run));
    let result = Lua::new_with(StdLib::STRING | StdLib::TABLE | StdLib::MATH, LuaOptions::new())
        .and_then(|lua| {
            lua.set_memory_limit(MEMORY_LIMIT as usize)?;
            let deadline = Instant::now() + TIME_LIMIT;
            let run = shared.clone();
            lua.set_hook(HookTriggers::new().every_nth_instruction(10_000), move |_, _| {
                if Instant::now() < deadline && run.borrow().ending.is_none() {
                    return Ok(VmState::Continue);
                }
                Err(run.borrow_mut().decline("takes too long").into())
            })?;
            let environment = environment(&lua, &shared)?;
            lua.load(bytes)
                .set_name("=line")
                .set_mode(ChunkMode::Text)
                .set_environment(environment)
                .exec()
        });
    let run = shared.borrow().clone();
    let first_line =
        |error: &str| error.lines().next().unwrap_or_default().replacen("line:", "line ", 1);
    let ending = run.ending.clone().unwrap_or_else(|| match result {
        Ok(()) => Ending::Finished,
        Err(mlua::Error::SyntaxError { message, .. }) => Ending::SyntaxError(first_line(&message)),
        Err(mlua::Error::MemoryError(_)) => Ending::Declined("it needs too much memory".into()),
        Err(mlua::Error::RuntimeError(message)) => Ending::Error(first_line(&message)),
        Err(other) => Ending::Error(first_line(&other.to_string()).replace("runtime error: ", "")),
    });
    (run, ending)
}

impl From<Stop> for mlua::Error {
    fn from(Stop: Stop) -> Self {
        Self::runtime("stopped")
    }
}

/// Returns the global variables that a modulefile sees.
fn environment(lua: &Lua, shared: &SharedRun) -> mlua::Result<Table> {
    let declining = |name: String| {
        let run = shared.clone();
        lua.create_function(move |_, _: MultiValue| -> mlua::Result<()> {
            Err(run.borrow_mut().decline(format!("calls {name}")).into())
        })
    };
    let environment = lua.create_table()?;
    for name in PURE.split(' ') {
        environment.set(name, lua.globals().get::<Value>(name)?)?;
    }
    environment.set("unpack", lua.globals().get::<Table>("table")?.get::<Value>("unpack")?)?;
    environment.get::<Table>("math")?.set("random", declining("math.random".into())?)?;
    // Lmod adds these to every string.
    for name in ["escape", "split", "trim"] {
        environment.get::<Table>("string")?.set(name, declining(format!("string.{name}"))?)?;
    }
    for name in DECLINED.split(' ') {
        environment.set(name, declining(name.into())?)?;
    }
    for library in DECLINED_LIBRARIES {
        let run = shared.clone();
        let look_up =
            lua.create_function(move |_, (_, name): (Table, String)| -> mlua::Result<()> {
                Err(run.borrow_mut().decline(format!("uses {library}.{name}")).into())
            })?;
        let table = lua.create_table()?;
        table.set_metatable(Some(lua.create_table_from([("__index", look_up)])?))?;
        environment.set(library, table)?;
    }
    let function = |name: &'static str| {
        let run = shared.clone();
        lua.create_function(move |lua, values: MultiValue| {
            let arguments = Arguments::of(lua, name, values)?;
            call(lua, &mut run.borrow_mut(), name, arguments)
        })
    };
    for name in FUNCTIONS.split(' ') {
        environment.set(name, function(name)?)?;
    }
    environment.get::<Table>("os")?.raw_set("getenv", function("getenv")?)?;
    Ok(environment)
}

/// A call's arguments as text. Lmod takes them one by one, or in one table with options.
struct Arguments {
    /// Those that are `nil` or `false` are left out.
    texts: Vec<String>,
    /// Whether one before the last is left out.
    has_gap: bool,
    /// The table's fields that have names, in order.
    options: Vec<(String, String)>,
}

impl Arguments {
    fn of(lua: &Lua, function: &str, values: MultiValue) -> mlua::Result<Self> {
        let text = |value: Value| match lua.coerce_string(value.clone())? {
            Some(text) => Ok(Some(text.to_string_lossy())),
            None if matches!(value, Value::Nil | Value::Boolean(false)) => Ok(None),
            None if value.is_boolean() => Ok(Some("true".into())),
            None => {
                Err(mlua::Error::runtime(format!("{function} cannot take a {}", value.type_name())))
            }
        };
        let mut values = values.into_vec();
        let mut options = Vec::new();
        if let [Value::Table(table)] = &values.clone()[..] {
            values = table.sequence_values().collect::<mlua::Result<_>>()?;
            for pair in table.pairs::<Value, Value>() {
                let (Value::String(name), value) = pair? else { continue };
                let items = match value {
                    Value::Table(list) => list.sequence_values().collect::<mlua::Result<_>>()?,
                    single => vec![single],
                };
                let items = items.into_iter().map(text).collect::<mlua::Result<Vec<_>>>()?;
                options.push((
                    name.to_string_lossy(),
                    Vec::from_iter(items.into_iter().flatten()).join(" "),
                ));
            }
            options.sort();
        }
        let texts = values.into_iter().map(text).collect::<mlua::Result<Vec<_>>>()?;
        let has_gap = texts.iter().rev().skip(1).any(Option::is_none);
        Ok(Self { texts: texts.into_iter().flatten().collect(), has_gap, options })
    }

    fn option(&self, name: &str) -> Option<&String> {
        self.options.iter().find(|(own, _)| own == name).map(|(_, value)| value)
    }
}

/// Carries out one of [`FUNCTIONS`].
fn call(lua: &Lua, run: &mut Run, name: &str, arguments: Arguments) -> mlua::Result<MultiValue> {
    let (base, version) = run.name.rsplit_once('/').unwrap_or((&run.name, ""));
    let answer = match (name, &arguments.texts[..]) {
        ("pathJoin", parts) => path_join(parts),
        ("dirname", [path]) => path.rfind('/').map_or("./".into(), |at| path[..=at].into()),
        ("barefilename", [path]) => path.rsplit('/').next().unwrap_or(path).into(),
        ("colorize", [_, texts @ ..]) => texts.concat(),
        // A range of versions is taken for the name, since any version of that may satisfy it.
        ("atleast" | "between" | "latest", [module, ..]) => module.clone(),
        ("mode", _) => if run.is_unloading() { "unload" } else { "load" }.into(),
        ("myFileName", _) => run.location.clone(),
        ("myModuleFullName", _) => run.name.clone(),
        ("myModuleName", _) => base.into(),
        ("myModuleVersion", _) => version.into(),
        ("getenv", [variable]) => return run.variable(variable)?.into_lua_multi(lua),
        ("isloaded", [module]) => return run.is_loaded(module).into_lua_multi(lua),
        ("isDir" | "isFile", [path]) => return run.exists(path)?.into_lua_multi(lua),
        ("isDir" | "isFile" | "isPending" | "is_spider", _) => return false.into_lua_multi(lua),
        ("hierarchyA", [module, levels]) => {
            return hierarchy(run, module, levels).into_lua_multi(lua);
        }
        _ => return record(run, name, arguments).map(|()| MultiValue::new()),
    };
    answer.into_lua_multi(lua)
}

/// Records a call of a function that returns nothing.
fn record(run: &mut Run, name: &str, arguments: Arguments) -> mlua::Result<()> {
    let texts = arguments.texts.clone();
    let described = || {
        let options = arguments.options.iter().map(|(name, value)| format!("{name}={value}"));
        [name.to_owned()].into_iter().chain(arguments.texts.clone()).chain(options).collect()
    };
    let list_verb = match name {
        "prepend_path" => Verb::Prepend,
        "append_path" => Verb::Append,
        _ => Verb::Remove,
    };
    let recorded = match (name, &arguments.texts[..]) {
        ("setenv" | "pushenv", [variable, value]) if !arguments.has_gap => {
            run.record(Verb::Set, vec![variable.clone(), value.clone()])
        }
        ("setenv", [_, _, _]) => Err(run.decline("sets a variable only if it is unset")),
        ("unsetenv" | "pushenv", [variable, ..]) if !arguments.has_gap => {
            run.record(Verb::Unset, vec![variable.clone()])
        }
        ("prepend_path" | "append_path" | "remove_path", [variable, value, rest @ ..])
            if !arguments.has_gap =>
        {
            if arguments.option("priority").is_some() {
                run.record(Verb::Other, described())?;
            }
            let separator = rest.first().or(arguments.option("delim")).map_or(":", String::as_str);
            run.record(list_verb, vec![variable.clone(), value.clone(), separator.into()])
        }
        ("load" | "always_load" | "depends_on", _) => run.record_each(Verb::Load, texts),
        ("load_any" | "depends_on_any", _) => run.record(Verb::Load, texts),
        ("try_load" | "try_add", _) => run.record_each(Verb::TryLoad, texts),
        ("prereq", _) => run.record_each(Verb::Prerequisite, texts),
        ("prereq_any", _) => run.record(Verb::Prerequisite, texts),
        ("unload" | "always_unload", _) => run.record_each(Verb::Unload, texts),
        ("conflict", _) => run.record_each(Verb::Conflict, texts),
        ("family", [_]) => run.record(Verb::Family, texts),
        ("help" | "whatis", _) => run.record(Verb::Help, texts),
        ("LmodMessage" | "LmodMsgRaw" | "LmodWarning", _) => run.record(Verb::Print, texts),
        ("LmodError" | "LmodSystemError" | "LmodBreak", _) => Err(run.refuse(texts.concat())),
        ("execute", _) => {
            run.record(Verb::Run, arguments.option("cmd").into_iter().cloned().collect())
        }
        // What Lmod prints on stdout is run by the user's shell.
        ("print", _) => run.record(Verb::Run, texts),
        ("set_alias" | "set_shell_function" | "complete", _) => {
            run.record(Verb::Define, described())
        }
        (
            "setenv" | "pushenv" | "unsetenv" | "prepend_path" | "append_path" | "remove_path"
            | "family",
            _,
        )
        | ("getenv" | "isloaded" | "dirname" | "barefilename" | "hierarchyA", _) => {
            return Err(mlua::Error::runtime(format!("{name} has the wrong arguments")));
        }
        _ => run.record(Verb::Other, described()),
    };
    Ok(recorded?)
}

/// Joins the parts with single slashes, and drops each `.` and a slash at the end.
fn path_join(parts: &[String]) -> String {
    let joined =
        Vec::from_iter(parts.iter().map(|part| part.trim()).filter(|part| !part.is_empty()))
            .join("/");
    let names: Vec<_> = joined.split('/').filter(|name| !["", "."].contains(name)).collect();
    format!("{}{}", if joined.starts_with('/') { "/" } else { "" }, names.join("/"))
}

/// Returns the names of the modules that the file's folders stand for, the nearest first.
fn hierarchy(run: &Run, module: &str, levels: &str) -> Vec<String> {
    let parts_in_a_name = module.split('/').count();
    let parts: Vec<_> = run.location.split('/').collect();
    let names = parts.rchunks_exact(parts_in_a_name).skip(1).map(|name| name.join("/"));
    names.take(levels.parse().unwrap_or(0)).collect()
}
