# Runs what softprov prints for $argv. A pipe into `source` would show up as a job, and
# inside backticks only an alias keeps its variables' values whole.
alias _softprov_run 's\ource ${_softprov_root:q}/login/start.csh'
set _softprov_script = "`_softprov_run`"
set _softprov_status = $status
set _softprov_newline = '\
'
eval ${_softprov_script:q}
