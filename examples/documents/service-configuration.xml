<?xml version="1.0" encoding="UTF-8"?>
<service-configuration-info xmlns="urn:3gpp:ns:mcpttServiceConfig:1.0">
  <service-configuration-params domain="example.org">
    <on-network>
      <emergency-call><group-time-limit>PT1H</group-time-limit></emergency-call>
      <emergency-resource-priority>
        <resource-priority-namespace>mcpttq</resource-priority-namespace>
        <resource-priority-priority>14</resource-priority-priority>
      </emergency-resource-priority>
      <anyExt>
        <adhoc-group-call>
          <allow-adhoc-group-call-support>true</allow-adhoc-group-call-support>
          <max-no-participants>50</max-no-participants>
        </adhoc-group-call>
        <functional-alias-list>
          <functional-alias-entry>
            <functional-alias>sip:train-401@example.org</functional-alias>
            <max-simultaneous-activations>1</max-simultaneous-activations>
            <allow-takeover>true</allow-takeover>
            <mcptt-user-list><entry><uri-entry>sip:ivar@example.org</uri-entry></entry></mcptt-user-list>
          </functional-alias-entry>
        </functional-alias-list>
      </anyExt>
    </on-network>
  </service-configuration-params>
</service-configuration-info>
