- name: Prepare the package on the control machine
  delegate_to: localhost
  become: false
  check_mode: false
  throttle: 1 # The first host's turn builds it, and the others find it.
  block:
    - name: Build the revision
      ansible.builtin.command:
        argv: ["{{ reorderd_checkout }}/scripts/revision-deb.sh", "{{ reorderd_checkout }}", "{{ reorderd_revision }}"]
      when: reorderd_package | length == 0
      changed_when: false
      register: reorderd_built

    - name: Take the version from the package's name
      ansible.builtin.set_fact:
        reorderd_version: "{{ ((reorderd_package or reorderd_built.stdout) | basename).split('_')[1] }}"

- name: Look for it on the host
  ansible.builtin.command:
    argv: [dpkg-query, --show, "--showformat=${db:Status-Status} ${Version}", reorderd]
  check_mode: false
  changed_when: false
  failed_when: false
  register: reorderd_installed

- name: Install or upgrade
  when: reorderd_installed.stdout != "installed " + reorderd_version and not ansible_check_mode
  block:
    - name: Make room for the package
      ansible.builtin.tempfile:
        suffix: .deb
      register: reorderd_copy

    - name: Copy it to the host
      ansible.builtin.copy:
        src: "{{ reorderd_package or reorderd_built.stdout }}"
        dest: "{{ reorderd_copy.path }}"
        mode: "0644"

    # Not the apt module, whose older versions cannot go back to an earlier .deb.
    - name: Refresh the package lists
      ansible.builtin.command: apt-get update

    - name: Install it
      ansible.builtin.command:
        cmd: >-
          apt-get install --yes --no-install-recommends --allow-downgrades
          -o Dpkg::Options::=--force-confold {{ reorderd_copy.path | quote }}
      environment:
        DEBIAN_FRONTEND: noninteractive
  always:
    - name: Remove the copy
      ansible.builtin.file:
        path: "{{ reorderd_copy.path }}"
        state: absent
      when: reorderd_copy.path is defined

# Before the config, whose `drop_in` may rely on it.
- name: Turn the switch on
  when: reorderd_switch | bool
  block:
    - name: Find out what iptables is now
      ansible.builtin.command:
        argv: [readlink, "/etc/alternatives/{{ item }}"]
      loop: [iptables, ip6tables]
      check_mode: false
      changed_when: false
      register: reorderd_alternatives

    - name: Choose the drop-in for the same back end
      ansible.builtin.command:
        argv:
          - update-alternatives
          - --set
          - "{{ item.item }}"
          - "/usr/sbin/{{ item.item }}-reorderd-{{ 'legacy' if 'legacy' in item.stdout else 'nft' }}"
      loop: "{{ reorderd_alternatives.results }}"
      loop_control:
        label: "{{ item.item }}"
      when: "'reorderd' not in item.stdout"

- name: Write the config
  ansible.builtin.copy:
    content: "{{ reorderd_config | to_nice_yaml }}"
    dest: /etc/reorderd/reorderd.yaml
    mode: "0644"
    validate: /usr/bin/reorderd check-config %s
  notify: Restart reorderd

- name: Keep it running
  ansible.builtin.systemd:
    name: reorderd
    enabled: true
    state: started
  when: reorderd_installed.stdout.startswith("installed") or not ansible_check_mode
