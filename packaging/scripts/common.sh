#!/bin/sh
set -e

state=/var/lib/tallygate
pins=/sys/fs/bpf/tallygate
runtime=/run/tallygate
# Removal leaves this beside a spool that owes nothing: by the purge, no command is left to ask.
settled=$state/settled

systemd_runs() { [ -d /run/systemd/system ]; }

set_up() {
	getent group tallygate >/dev/null || groupadd --system tallygate
	getent passwd tallygate >/dev/null ||
		useradd --system --gid tallygate --home-dir $state --no-create-home \
			--shell /usr/sbin/nologin --comment "Tallygate agent" tallygate
	[ -d $state ] || install -d -m 0700 -o tallygate -g tallygate $state
	rm -f $settled
	systemd_runs || prepare_start_by_hand || echo "tallygate: the service user needs $runtime and $pins: see docs/installing.md." >&2
}

# These are the folders that the unit would make. They last until a reboot.
prepare_start_by_hand() {
	install -d -m 0755 -o tallygate -g tallygate $runtime || return
	if [ "$(stat -f -c %T /sys/fs/bpf 2>/dev/null)" = bpf_fs ]; then
		install -d -m 0700 -o tallygate -g tallygate $pins && chmod o+x /sys/fs/bpf
	fi
}

# Programs that stayed attached could go on dropping traffic, with no command left to remove them.
detach() {
	if ! tallygate detach -c /etc/tallygate/tallygate.yaml; then
		if [ -d $pins/maps ]; then
			echo "tallygate: the datapath is still attached, so the package stays. Mend the error above, and remove it again." >&2
			exit 1
		fi
		echo "tallygate: nothing is pinned in $pins, so the removal goes on." >&2
	fi
	rm -f $runtime/*.witness
	# These are made even where no agent uses them.
	rmdir $pins $runtime 2>/dev/null || true
}

# Subscribers and outboxes hold usage that a credit server has yet to hear of.
note_whether_settled() {
	if report=$(tallygate spool check --json $state 2>/dev/null) &&
		echo "$report" | grep -q '"records": 0,' &&
		! echo "$report" | grep -Eq '"(subscribers|outbox\..*)"'; then
		rm -f $settled
		touch $settled
	fi
}

is_settled() {
	[ ! -e $state/spool.db ] || { [ -e $settled ] && [ -z "$(find $state/spool.db -newer $settled)" ]; }
}

say_spool_is_kept() {
	echo "tallygate: $state is kept, because its spool holds undelivered records or open credit sessions, or could not be read." >&2
	echo "tallygate: install the package again to deliver them, or delete the folder to give them up." >&2
}
