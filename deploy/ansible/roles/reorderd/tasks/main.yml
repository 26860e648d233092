- name: Find the commit to install
  ansible.builtin.command:
    argv: [git, -C, "{{ reorderd_checkout }}", rev-parse, --verify, "{{ reorderd_revision }}^{commit}"]
  delegate_to: localhost
  become: false
  check_mode: false
  changed_when: false
  register: reorderd_commit

- name: Look for it on the host
  ansible.builtin.stat:
    path: /opt/reorderd/current/commit-{{ reorderd_commit.stdout }}
  register: reorderd_installed

- name: Install or upgrade
  when: not reorderd_installed.stat.exists and not ansible_check_mode
  block:
    - name: Make room for the archive
      ansible.builtin.tempfile:
        suffix: .tar
      delegate_to: localhost
      become: false
      register: reorderd_archive

    - name: Pack the commit
      ansible.builtin.command:
        argv: [git, -C, "{{ reorderd_checkout }}", archive, -o, "{{ reorderd_archive.path }}", "{{ reorderd_commit.stdout }}"]
      delegate_to: localhost
      become: false

    - name: Make room for the source
      ansible.builtin.tempfile:
        state: directory
      register: reorderd_source

    - name: Unpack it on the host
      ansible.builtin.unarchive:
        src: "{{ reorderd_archive.path }}"
        dest: "{{ reorderd_source.path }}"

    - name: Run the installer
      ansible.builtin.command:
        argv: [sh, "{{ reorderd_source.path }}/deploy/install.sh"]

    - name: Record the commit
      ansible.builtin.file:
        path: /opt/reorderd/current/commit-{{ reorderd_commit.stdout }}
        state: touch
        mode: "0644"
  always:
    - name: Remove the source
      ansible.builtin.file:
        path: "{{ reorderd_source.path }}"
        state: absent
      when: reorderd_source.path is defined

    - name: Remove the archive
      ansible.builtin.file:
        path: "{{ reorderd_archive.path }}"
        state: absent
      delegate_to: localhost
      become: false
      when: reorderd_archive.path is defined

- name: Write the config
  ansible.builtin.copy:
    content: "{{ reorderd_config | to_nice_yaml }}"
    dest: /etc/reorderd/reorderd.yaml
    mode: "0644"
    validate: /usr/local/bin/reorderd check-config %s
  notify: Restart reorderd

- name: Keep it running
  ansible.builtin.systemd:
    name: reorderd
    enabled: true
    state: started
  when: reorderd_installed.stat.exists or not ansible_check_mode
