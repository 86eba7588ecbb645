use super::*;

fn evaluate(path: &str, text: &str) -> Evaluation {
    let file = Modulefile {
        location: format!("/at/gcc/13/{path}"),
        name: crate::forest::without_extension(path).into(),
        bytes: Some(text.as_bytes()),
    };
    (*Sandbox::default().evaluate(&file)).clone()
}

/// Each operation on a line.
#[track_caller]
fn operations(path: &str, text: &str) -> String {
    let evaluation = evaluate(path, text);
    let effect = evaluation.effect().unwrap_or_else(|| panic!("{evaluation:?}"));
    let line = |operation: &Operation| {
        let values: String = operation.values().map(|value| format!(" {value}")).collect();
        let conditions: String =
            operation.conditions.iter().map(|condition| format!(" if {condition}")).collect();
        format!("{:?}{values}{conditions}\n", operation.verb)
    };
    effect.operations.iter().map(line).collect()
}

#[test]
fn lua_and_tcl_give_the_same_operations() {
    let lua = r#"
        local root = pathJoin("/opt/", myModuleFullName())
        if not isloaded("zlib") then load("zlib/1") end
        if not isloaded("zlib") then load("zlib/2") end
        prereq_any("a", "b")
        setenv("ROOT", root)
        prepend_path("PATH", os.getenv("ROOT") .. "/bin")
        append_path{"FLAGS", os.getenv("HOME") .. "/x", delim = ";"}
        if isDir(root .. "/lib64") then setenv("LIB", 64) else setenv("LIB", 32) end
        if mode() == "load" then execute{cmd = "start", modeA = {"load"}} end
        help("Use it")"#;
    let tcl = r#"#%Module
        proc ModulesHelp {} { puts stderr "Use it"; exec rm x }
        set root [file join /opt [module-info name]]
        if {![is-loaded zlib]} { module load zlib/1 }
        if {![is-loaded zlib]} { module load zlib/2 }
        prereq a b
        setenv ROOT $root
        prepend-path PATH $env(ROOT)/bin
        append-path -d ";" FLAGS $::env(HOME)/x
        if {[file isdirectory $root/lib64]} { setenv LIB 64 } else { setenv LIB 32 }
        if {[module-info mode load]} { puts start }"#;
    let expected = "Load zlib/1
Prerequisite a b
Set ROOT /opt/app/1
Prepend PATH /opt/app/1/bin :
Append FLAGS $HOME/x ;
Set LIB 64 if /opt/app/1/lib64 exists
Run start
Help Use it
Set LIB 32 if /opt/app/1/lib64 does not exist
";
    assert_eq!(operations("app/1.lua", lua), expected);
    assert_eq!(operations("app/1", &tcl.replace('\n', "\r\n")), expected);
}

#[test]
fn whether_a_variable_is_set_is_a_condition_but_its_value_is_not_known() {
    let expected = "Set A $X if X is set\nSet A none if X is not set\n";
    assert_eq!(operations("a.lua", r#"setenv("A", os.getenv("X") or "none")"#), expected);
    assert_eq!(
        operations("a", "if {[info exists env(X)]} { setenv A $env(X) } else { setenv A none }"),
        expected
    );
    let declined = Evaluation::Declined("it depends on the value of X".into());
    assert_eq!(evaluate("a.lua", r#"if os.getenv("X") == "y" then load("b") end"#), declined);
    assert_eq!(evaluate("a", "setenv A $env(X)[string tolower $env(X)]"), declined);
}

#[test]
fn nothing_is_run_or_touched_even_if_the_file_catches_the_refusal() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("touched").display().to_string();
    for (name, text, why) in [
        ("a.lua", "pcall(function() os.execute('touch PATH') end)", "it uses os.execute"),
        ("a.lua", "io.open('PATH', 'w')", "it uses io.open"),
        ("a.lua", "capture('touch PATH')", "it calls capture"),
        ("a.lua", "require('posix')", "it calls require"),
        ("a", "catch {exec touch PATH}; setenv A b", "it calls exec"),
        ("a", "open PATH w", "it calls open"),
        ("a", "file mkdir PATH", "it calls file mkdir"),
        ("a", "interp invokehidden {} exec touch PATH", "it calls interp"),
        ("a", "set env(A) b", "it writes to env"),
        ("a", "setenv A $tcl_platform(os)", "it reads tcl_platform"),
    ] {
        assert_eq!(
            evaluate(name, &text.replace("PATH", &path)),
            Evaluation::Declined(why.into()),
            "{text}"
        );
    }
    assert!(matches!(evaluate("a", &format!("::tcl::file::mkdir {path}")), Evaluation::Fails(_)));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn time_and_memory_are_limited() {
    let cases = [
        ("a.lua", "while true do end", "it takes too long"),
        ("a", "while 1 { catch { while 1 {} } }", "it takes too long"),
        ("a.lua", "local s = 'x' while true do s = s .. s end", "it needs too much memory"),
        ("a", "set s x; while 1 { append s $s }", "it needs too much memory"),
        ("a.lua", "while true do setenv('A', 'b') end", "it does more than the sandbox records"),
    ];
    let evaluations = parallel::map(&cases, cases.len(), |(name, text, _)| evaluate(name, text));
    assert_eq!(evaluations, cases.map(|(.., why)| Evaluation::Declined(why.into())));
}

#[test]
fn a_syntax_error_a_fault_and_a_refusal_are_told_apart() {
    let syntax = |message: &str| Evaluation::SyntaxError(message.into());
    assert_eq!(evaluate("a.lua", "\nsetenv('A' 'b')"), syntax("line 2: ')' expected near ''b''"));
    assert_eq!(evaluate("a", "if {1} {\n"), syntax("a brace, bracket or quote is not closed"));
    assert_eq!(
        evaluate("a", "\nsetenv A \"b\"c"),
        syntax("line 2: extra characters after close-quote")
    );
    let fails = |message: &str| Evaluation::Fails(message.into());
    assert_eq!(
        evaluate("a.lua", "setnv('A', 'b')"),
        fails("line 1: attempt to call a nil value (global 'setnv')")
    );
    assert_eq!(evaluate("a.lua", "setenv('A', root)"), fails("setenv has the wrong arguments"));
    assert_eq!(
        evaluate("a", "setenv A $root"),
        fails("line 1: can't read \"root\": no such variable")
    );
    assert_eq!(operations("a.lua", "LmodError('Ask us') setenv('A', 'b')"), "Refuse Ask us\n");
    assert_eq!(operations("a", "error {Ask us}"), "Refuse Ask us\n");
}
