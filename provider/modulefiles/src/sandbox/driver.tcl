# Runs modulefiles for softprov, each in a new safe interpreter. tcl.rs is the other side.
#
# A message is one line of words, each as `x` and its UTF-8 in hexadecimal. softprov sends a file's
# location and text, and the commands to pass on. For each call of one, this sends `call`, the
# command and its arguments, and gets `ok` and a result, or `error` and a message. At the end it
# sends `end` and the outcome.

proc send {args} {
    set line {}
    foreach word $args {
        binary scan [encoding convertto utf-8 $word] H* digits
        lappend line x$digits
    }
    puts [join $line]
    flush stdout
}

proc receive {} {
    if {[gets stdin line] < 0} { exit }
    set words {}
    foreach word [split $line] {
        lappend words [encoding convertfrom utf-8 [binary format H* [string range $word 1 end]]]
    }
    return $words
}

proc ask {args} {
    send call {*}$args
    lassign [receive] status result
    if {$status ne "ok"} { return -code error -errorcode SOFTPROV $result }
    return $result
}

# The subcommands that only work on text are harmless, but a safe interpreter lacks them.
proc file_command {subcommand args} {
    if {$subcommand in {dirname extension join rootname split tail} && ![string match *~* $args]} {
        return [file $subcommand {*}$args]
    }
    ask file $subcommand {*}$args
}

set preparation {
    array set env {}
    proc _read_variable {array name operation} {
        if {[_ask is-set $name]} { set ::env($name) [_ask getenv $name] } else { unset -nocomplain ::env($name) }
    }
    # A trace does not fire while another is active for the same variable, so this is the file's own write.
    trace add variable env write {_ask decline {writes to env}}
    trace add variable env read _read_variable
    trace add variable env array {_ask decline {uses env as an array}}
    trace add variable tcl_platform read {_ask decline {reads tcl_platform}}
    foreach name {ModuleTool ModuleToolVersion} { trace add variable $name read [list _ask decline "reads $name"] }
    unset name
    rename info _info
    proc info {subcommand args} {
        if {$subcommand eq "exists" && [regexp {^(?:::)?env\((.*)\)$} [lindex $args 0] -> name]} {
            return [_ask is-set $name]
        }
        if {$subcommand in {commands hostname script}} { _ask decline "calls info $subcommand" }
        uplevel 1 [list _info $subcommand {*}$args]
    }
}

proc evaluate {seconds location text args} {
    if {![info complete $text\n]} { return [list syntax "a brace, bracket or quote is not closed"] }
    set child [interp create -safe]
    interp alias $child _ask {} ask
    $child eval $::preparation
    foreach command $args { interp alias $child $command {} ask $command }
    interp alias $child file {} file_command
    $child eval [list set ModulesCurrentModulefile $location]
    interp limit $child time -seconds [expr {[clock seconds] + $seconds + 1}]
    # `catch` inside the interpreter tells `break` and `continue` from errors.
    if {[catch {$child eval [list catch $text _message _options]} code]} {
        set outcome [list limit $code]
    } elseif {$code == 1} {
        set options [$child eval {set _options}]
        set kind [expr {[dict get $options -errorcode] eq "NONE" ? "raised" : "error"}]
        set outcome [list $kind [$child eval {set _message}] [dict get $options -errorline]]
    } elseif {$code == 3} {
        set outcome break
    } else {
        # The help is a part of what a reviewer sees, but its faults do not stop a load.
        catch {$child eval {_ask start-help; ModulesHelp}}
        set outcome done
    }
    interp delete $child
    return $outcome
}

while 1 { send end {*}[evaluate {*}[receive]] }
