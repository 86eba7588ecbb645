# Gives `module` the trees and the spider cache of the user's stage. This file is copied into the hook.
set -l modules $_SOFTPROV_MODULE_STAGE @STAGE@
if test "$modules[1]" != $_softprov_stage; or test $_softprov_do = resoft -a -n "$_SOFTPROV_MODULE_STAGE"
    test -x @BINARY@; and _softprov modules | builtin source
else if test -z "$_SOFTPROV_MODULE_STAGE"; and test -f @LMOD_RC@; and not builtin contains -- @LMOD_RC@ (string split : "$LMOD_RC")
    set -gx LMOD_RC (string join : $LMOD_RC @LMOD_RC@)
end
