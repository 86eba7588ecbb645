# The hook for fish; ../cache.rs explains its steps.
# A user may have functions named like those built-in commands that fish does not reserve.
function _softprov
# ../process.rs says why variables are renamed.
    set -q LD_@EACH_LINKER_VARIABLE@; and set -lx _S_@EACH_LINKER_VARIABLE@ "$LD_@EACH_LINKER_VARIABLE@"; and set -lu LD_@EACH_LINKER_VARIABLE@
    @BINARY@ session @ROOT@ $_softprov_stage fish $argv
end
function resoft --description 'Rebuild and apply your software environment'
    if set -q argv[1]
        _softprov resoft $argv | builtin source
        return $pipestatus[1]
    end
    set -g _softprov_do resoft
    builtin source @ROOT@/software-env.fish
end
function software --description 'List or search the software keys'
    _softprov software $argv
end
function softenv --description 'List or search the software keys, as SoftEnv does'
    _softprov softenv $argv
end
function soft --description 'Change or explain the software environment of this shell'
    if builtin contains -- "$argv[1]" add append delete purge edit
        _softprov soft $argv | builtin source
        return $pipestatus[1]
    end
    _softprov soft $argv
end
for _softprov_command in soft software
    builtin complete -c $_softprov_command -e
    builtin complete -c $_softprov_command -f -a '(_softprov complete -- (builtin commandline -ct) (builtin commandline -opc) 2>/dev/null)'
end
set -g _softprov_host @HOST@
set -g _softprov_stage @STAGE@
set -g _softprov_done ''
test -t 2; and set -g _softprov_terminal
set -q _softprov_do; or set -g _softprov_do login
test -e "$HOME"/@OPT_IN@; and test -d @ROOT@/stages/@OPTED@; and set _softprov_stage @OPTED@
test "x$SOFTPROV_STAGE" = x@EACH_STAGE@; and set _softprov_stage @EACH_STAGE@
set -g _softprov_release @ROOT@/stages/$_softprov_stage
# Gives the commands to the bash scripts that this login starts.
if test -d $_softprov_release
    test -z "$BASH_ENV"; or string match -q -- '*/login/jobs.bash' "$BASH_ENV"; or set -gx _SOFTPROV_BASH_ENV "$BASH_ENV"
    set -gx BASH_ENV @JOBS@
end
@MODULES@
set -l cache "$HOME"/@CACHE@$_softprov_stage.fish
# Before 3.6, fish cannot tell a file's age, and so does without the cache.
if test $_softprov_do = login; and not string match -qr '^3\.[0-5]\.' $version
    and test -O $cache; and test -f $cache; and test -O "$HOME"
    and test (builtin path mtime -- $cache) -lt (builtin path mtime -- @ROOT@/login/long-ago)
    builtin source $cache 2>/dev/null
end
if test -z "$_softprov_done"; and test -x @BINARY@
    if set -q _SOFTPROV_ID; or begin; test -d $_softprov_release; and test @WITHOUT_FILE@ = 1 -o -e "$HOME/@FIRST_FILE@" -o -e "$HOME/@SECOND_FILE@"; end
        _softprov $_softprov_do | builtin source
    end
end
set -e _softprov_do
test -d $_softprov_release; or builtin functions -e software softenv soft
if not test -d $_softprov_release; and test -f @LEGACY@.fish; builtin source @LEGACY@.fish; end
builtin true
